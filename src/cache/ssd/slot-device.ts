import type { Codec } from '../../base/compression/codec.js';
import { asIoError, type IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { IoCallback, IoRequest } from '../../base/io/io-request.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import type { SlotVerdict } from '../../mapping/recovery-rules.js';
import { blocksOf, cellBytesOf, cellsOf, indexOf, PLAIN, type SlotLocation, ZEROES } from '../../mapping/shape.js';
import type { Geometry } from '../../mapping/store.js';
import type { BlockVersion } from '../table/block-table.js';
import { SSD_BYPASSED, SsdBypass } from './ssd-bypass.js';

/** A block that did not arrive intact. Without an `error` the device did read it, but it was not what was stored. */
export interface FailedRead {
  readonly version: BlockVersion;
  readonly error?: IoError;
}

const NONE: readonly FailedRead[] = [];

function allFailed(versions: readonly BlockVersion[], error?: IoError): FailedRead[] {
  return versions.map((version) => ({ version, error }));
}

export interface SlotWrite {
  readonly slot: number;
  /** Whole cells. */
  readonly bytes: Uint8Array;
}

export function partOf(buffer: Uint8Array, positionBytes: number, lengthBytes: number): Uint8Array {
  if (lengthBytes === buffer.length) return buffer;
  return new Uint8Array(buffer.buffer, buffer.byteOffset + positionBytes, lengthBytes);
}

function joined(parts: Promise<readonly FailedRead[]>[]): Promise<readonly FailedRead[]> {
  return parts.length === 1 ? parts[0] : Promise.all(parts).then((bad) => bad.flat());
}

function isSamePack(one: BlockVersion, other: BlockVersion): boolean {
  return one.slot === other.slot && one.checksum === other.checksum && one.shape >> 2 === other.shape >> 2;
}

/** Reads and writes slots on the SSD, and checks what it reads. */
export class SlotDevice {
  readonly bypass: SsdBypass;
  /** The first write, flush or recovery read that failed. From then on nothing new is cached. */
  failure: unknown;
  readonly blockBytes: number;
  readonly cellBytes: number;
  private readonly blockCells: number;

  constructor(
    device: BlockDevice,
    private readonly geometry: Geometry,
    readonly checksumOf: (bytes: Uint8Array) => number,
    readonly codec: Codec | undefined,
  ) {
    this.blockBytes = geometry.blockBytes;
    this.cellBytes = cellBytesOf(geometry.blockBytes);
    this.blockCells = this.blockBytes / this.cellBytes;
    this.bypass = new SsdBypass(device);
  }

  /** Reads each version to its position, neighbours together. Returns those that did not arrive intact. */
  read(versions: readonly BlockVersion[], into: Uint8Array): Promise<readonly FailedRead[]> {
    const runs: Promise<readonly FailedRead[]>[] = [];
    for (let start = 0, end = 1; start < versions.length; start = end++) {
      const { shape, positionBytes } = versions[start];
      while (end < versions.length && this.isReadWith(versions[end - 1], versions[end])) end++;
      if (shape === ZEROES) into.fill(0, positionBytes, positionBytes + this.blockBytes);
      else if (shape === PLAIN) runs.push(this.readPlain(versions, start, end, into));
      else runs.push(this.readPacks(versions.slice(start, end), into));
    }
    return joined(runs);
  }

  /** Whether all were written. */
  write(writes: readonly SlotWrite[]): Promise<boolean> {
    const runs: Promise<boolean>[] = [];
    for (let start = 0, end = 1; start < writes.length; start = end++) {
      const { slot, bytes } = writes[start];
      let lengthBytes = bytes.length;
      let isInOnePiece = true;
      for (; end < writes.length && writes[end].slot === slot + lengthBytes / this.cellBytes; end++) {
        const next = writes[end].bytes;
        isInOnePiece &&= next.buffer === bytes.buffer && next.byteOffset === bytes.byteOffset + lengthBytes;
        lengthBytes += next.length;
      }
      runs.push(
        isInOnePiece
          ? this.writeRun(slot, partOf(bytes, 0, lengthBytes))
          : this.writeGathered(writes.slice(start, end), lengthBytes),
      );
    }
    return runs.length === 1 ? runs[0] : Promise.all(runs).then((results) => !results.includes(false));
  }

  /** For recovery. If it `rewrites`, an intact slot is written again. */
  async confirm({ slot, shape, checksum }: SlotLocation, rewrites: boolean): Promise<SlotVerdict> {
    const bytes = ioBuffers.take(this.bytesOf(shape));
    try {
      const read = (): Promise<void> => this.bypass.read(this.offsetOf(slot), bytes);
      await read().catch(read);
      if (this.checksumOf(bytes) !== checksum) return 'torn';
      if (rewrites) await this.writeRun(slot, bytes);
      return 'intact';
    } catch (error) {
      this.failure ??= error;
      return 'unreadable';
    } finally {
      ioBuffers.give(bytes);
    }
  }

  /** Reads or writes the request's buffer at a slot. The caller checks what is read, and notes a failed write. */
  submit(request: IoRequest, slot: number, callback: IoCallback): void {
    request.offsetBytes = this.offsetOf(slot);
    request.submit(this.bypass, callback);
  }

  noteFailure(error: unknown): void {
    if (error !== SSD_BYPASSED) this.failure ??= error;
  }

  blockOf(buffer: Uint8Array, index: number): Uint8Array {
    const { blockBytes } = this;
    return buffer.length === blockBytes ? buffer : buffer.subarray(index * blockBytes, (index + 1) * blockBytes);
  }

  private isReadWith(last: BlockVersion, next: BlockVersion): boolean {
    if (last.shape === ZEROES || next.shape === ZEROES || (last.shape === PLAIN) !== (next.shape === PLAIN))
      return false;
    const follows = next.slot === last.slot + cellsOf(last.shape, this.blockCells);
    if (last.shape !== PLAIN) return follows || isSamePack(last, next);
    return follows && next.positionBytes === last.positionBytes + this.blockBytes;
  }

  private async readPlain(
    versions: readonly BlockVersion[],
    start: number,
    end: number,
    into: Uint8Array,
  ): Promise<readonly FailedRead[]> {
    const { blockBytes } = this;
    const target = partOf(into, versions[start].positionBytes, (end - start) * blockBytes);
    try {
      await this.bypass.read(this.offsetOf(versions[start].slot), target);
    } catch (error) {
      return allFailed(versions.slice(start, end), asIoError(error));
    }
    let bad = NONE;
    for (let index = start; index < end; index++) {
      const version = versions[index];
      if (this.checksumOf(partOf(into, version.positionBytes, blockBytes)) !== version.checksum)
        bad = [...bad, { version }];
    }
    return bad;
  }

  /** The packs lie in a row. */
  private async readPacks(versions: readonly BlockVersion[], into: Uint8Array): Promise<readonly FailedRead[]> {
    const { cellBytes } = this;
    const [first, last] = [versions[0], versions[versions.length - 1]];
    const stored = ioBuffers.take((last.slot - first.slot) * cellBytes + this.bytesOf(last.shape));
    try {
      await this.bypass.read(this.offsetOf(first.slot), stored);
    } catch (error) {
      ioBuffers.give(stored);
      return allFailed(versions, asIoError(error));
    }
    const unpacked: Promise<readonly FailedRead[]>[] = [];
    for (let start = 0, end = 1; start < versions.length; start = end++) {
      const { slot, shape } = versions[start];
      while (end < versions.length && versions[end].slot === slot) end++;
      const pack = partOf(stored, (slot - first.slot) * cellBytes, this.bytesOf(shape));
      unpacked.push(this.unpack(pack, end - start === versions.length ? versions : versions.slice(start, end), into));
    }
    const bad = await joined(unpacked);
    ioBuffers.give(stored);
    return bad;
  }

  /** The checksum comes first, so the codec never sees bytes that it did not write. */
  private async unpack(
    pack: Uint8Array,
    versions: readonly BlockVersion[],
    into: Uint8Array,
  ): Promise<readonly FailedRead[]> {
    const { blockBytes, codec } = this;
    const { shape, checksum, positionBytes } = versions[0];
    if (!codec || this.checksumOf(pack) !== checksum) return allFailed(versions);
    const plainBytes = blocksOf(shape) * blockBytes;
    const isInPlace = (version: BlockVersion): boolean =>
      version.positionBytes === positionBytes + indexOf(version.shape) * blockBytes;
    if (versions.length === blocksOf(shape) && versions.every(isInPlace)) {
      return (await codec.decompress(pack, partOf(into, positionBytes, plainBytes))) ? NONE : allFailed(versions);
    }
    const plain = ioBuffers.take(plainBytes);
    const isIntact = await codec.decompress(pack, plain);
    for (const each of versions)
      into.set(partOf(plain, indexOf(each.shape) * blockBytes, blockBytes), each.positionBytes);
    ioBuffers.give(plain);
    return isIntact ? NONE : allFailed(versions);
  }

  private async writeGathered(writes: readonly SlotWrite[], lengthBytes: number): Promise<boolean> {
    const gathered = ioBuffers.take(lengthBytes);
    for (const { slot, bytes } of writes) gathered.set(bytes, (slot - writes[0].slot) * this.cellBytes);
    const isWritten = await this.writeRun(writes[0].slot, gathered);
    ioBuffers.give(gathered);
    return isWritten;
  }

  private async writeRun(slot: number, data: Uint8Array): Promise<boolean> {
    try {
      await this.bypass.write(this.offsetOf(slot), data);
    } catch (error) {
      return this.fail(error);
    }
    return true;
  }

  private fail(error: unknown): false {
    this.noteFailure(error);
    return false;
  }

  bytesOf(shape: number): number {
    return cellsOf(shape, this.blockCells) * this.cellBytes;
  }

  private offsetOf(slot: number): number {
    return this.geometry.dataOffsetBytes + slot * this.cellBytes;
  }
}
