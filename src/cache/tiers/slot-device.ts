import type { BlockDevice } from '../../base/block-device.js';
import { ioBuffers } from '../../base/buffer-pool.js';
import type { Clock } from '../../base/clock.js';
import type { SlotChecker, SlotVerdict } from '../../mapping/recovery.js';
import type { Geometry } from '../../mapping/store.js';
import { Meter } from '../meter.js';
import type { Version } from './block-table.js';

const NONE: readonly Version[] = [];

/** The cache device as an array of checksummed slots. */
export class SlotDevice implements SlotChecker {
  readonly meter: Meter;
  /** The first write, flush or recovery read that failed. From then on nothing new is cached. */
  failure: unknown;
  private readonly blockBytes: number;

  constructor(
    private readonly device: BlockDevice,
    private readonly geometry: Geometry,
    readonly checksumOf: (block: Uint8Array) => number,
    clock: Clock,
  ) {
    this.blockBytes = geometry.blockBytes;
    this.meter = new Meter(clock);
  }

  /** Reads each version to its position, neighbours together. Returns those that did not arrive intact. */
  read(versions: readonly Version[], into: Uint8Array): Promise<readonly Version[]> {
    const runs: Promise<readonly Version[]>[] = [];
    let start = 0;
    for (let end = 1; end <= versions.length; end++) {
      const last = versions[end - 1];
      const next = end < versions.length ? versions[end] : undefined;
      if (next && next.slot === last.slot + 1 && next.positionBytes === last.positionBytes + this.blockBytes) continue;
      runs.push(this.readRun(versions, start, end, into));
      start = end;
    }
    return runs.length === 1 ? runs[0] : Promise.all(runs).then((bad) => bad.flat());
  }

  /** Whether every block was written. */
  write(slots: readonly number[], data: Uint8Array): Promise<boolean> {
    const runs: Promise<boolean>[] = [];
    let start = 0;
    for (let end = 1; end <= slots.length; end++) {
      if (end < slots.length && slots[end] === slots[end - 1] + 1) continue;
      runs.push(this.writeRun(slots[start], this.blocksOf(data, start * this.blockBytes, end - start)));
      start = end;
    }
    return runs.length === 1 ? runs[0] : Promise.all(runs).then((results) => !results.includes(false));
  }

  async sync(): Promise<boolean> {
    this.meter.begin();
    try {
      await this.device.flush();
    } catch (error) {
      return this.fail('flush', error);
    }
    this.meter.end('flush', 0, false);
    return true;
  }

  async confirm(slot: number, checksum: number): Promise<SlotVerdict> {
    const block = ioBuffers.take(this.blockBytes);
    try {
      const read = (): Promise<void> => this.device.read(this.offsetOf(slot), block);
      await read().catch(read);
      if (this.checksumOf(block) !== checksum) return 'torn';
      await this.writeRun(slot, block);
      return 'intact';
    } catch (error) {
      this.failure ??= error;
      return 'unreadable';
    } finally {
      ioBuffers.give(block);
    }
  }

  async syncConfirmed(): Promise<boolean> {
    return (await this.sync()) && this.failure === undefined;
  }

  blocksOf(buffer: Uint8Array, positionBytes: number, blocks: number): Uint8Array {
    const lengthBytes = blocks * this.blockBytes;
    if (lengthBytes === buffer.length) return buffer;
    return new Uint8Array(buffer.buffer, buffer.byteOffset + positionBytes, lengthBytes);
  }

  private async readRun(
    versions: readonly Version[],
    start: number,
    end: number,
    into: Uint8Array,
  ): Promise<readonly Version[]> {
    const target = this.blocksOf(into, versions[start].positionBytes, end - start);
    this.meter.begin();
    try {
      await this.device.read(this.offsetOf(versions[start].slot), target);
    } catch {
      this.meter.end('read', 0, true);
      return versions.slice(start, end);
    }
    this.meter.end('read', target.length, false);
    let bad = NONE;
    for (let index = start; index < end; index++) {
      const version = versions[index];
      if (this.checksumOf(this.blocksOf(into, version.positionBytes, 1)) !== version.checksum) bad = [...bad, version];
    }
    return bad;
  }

  private async writeRun(slot: number, data: Uint8Array): Promise<boolean> {
    this.meter.begin();
    try {
      await this.device.write(this.offsetOf(slot), data);
    } catch (error) {
      return this.fail('write', error);
    }
    this.meter.end('write', data.length, false);
    return true;
  }

  private fail(transfer: 'write' | 'flush', error: unknown): false {
    this.meter.end(transfer, 0, true);
    this.failure ??= error;
    return false;
  }

  private offsetOf(slot: number): number {
    return this.geometry.dataOffsetBytes + slot * this.blockBytes;
  }
}
