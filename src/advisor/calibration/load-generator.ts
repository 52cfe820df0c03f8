import { randomFillSync } from 'node:crypto';
import type { Clock } from '../../base/async/clock.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { Random } from '../../base/random.js';
import { MIB } from '../../base/units.js';
import type { AccessPattern } from '../../devices/model/profile.js';

export const SMALLEST_DEVICE_BYTES = 16 * MIB;

/** What the seek between competing sequential streams costs depends on where they lie, so they move this often. */
const RUNS_PER_COMPETING_STREAM = 16;

export interface Load {
  readonly pattern: AccessPattern;
  readonly requestBytes: number;
  /** Each keeps one request in flight. */
  readonly streams?: number;
  readonly flushEach?: boolean;
}

/** Times one kind of load after another on a device. */
export class LoadGenerator {
  private reads = 0;
  private blankReads = 0;
  private spanBytes: number;

  constructor(
    private readonly device: BlockDevice,
    private readonly clock: Clock,
  ) {
    this.spanBytes = device.sizeBytes;
  }

  /** The share of reads that found only zeros, as holes and unwritten flash give without any I/O. */
  get blankShare(): number {
    return this.blankReads / this.reads;
  }

  /** Writes the device out for as long as allowed, and keeps later loads to that part: a first write costs more. */
  async fill(durationMs: number): Promise<void> {
    const endMs = this.clock.nowMs() + durationMs;
    const buffer = randomFillSync(ioBuffers.take(SMALLEST_DEVICE_BYTES));
    this.spanBytes = 0;
    do {
      await this.device.write(this.spanBytes, buffer);
      await this.device.flush();
      this.spanBytes += buffer.length;
    } while (this.spanBytes + buffer.length <= this.device.sizeBytes && this.clock.nowMs() < endMs);
    ioBuffers.give(buffer);
  }

  /** Elapsed time divided by requests. Writes end with a flush, so that a drive's write cache cannot hide them. */
  async meanMs(load: Load, durationMs: number, seed: number): Promise<number> {
    const random = new Random(seed);
    const { pattern, requestBytes, streams = 1 } = load;
    const isWrite = pattern.endsWith('write');
    const buffers = Array.from({ length: streams }, () => ioBuffers.take(requestBytes));
    const positions = Math.floor(this.spanBytes / requestBytes);
    const sequentialRunMs = streams === 1 ? Infinity : durationMs / RUNS_PER_COMPETING_STREAM;
    const runMs = pattern.startsWith('random') ? 0 : sequentialRunMs;
    // An untimed request takes the head to where the first run starts, in the first half so that it seldom wraps.
    const firstPosition = random.below(positions / 2);
    await this.device.read(firstPosition * requestBytes, buffers[0]);
    if (isWrite) for (const buffer of buffers) randomFillSync(buffer);

    const startMs = this.clock.nowMs();
    let requests = 0;
    const stream = async (buffer: Uint8Array, index: number): Promise<void> => {
      let position = firstPosition;
      let runEndMs = index === 0 ? startMs + runMs : startMs;
      do {
        const jumps = this.clock.nowMs() >= runEndMs;
        if (jumps) runEndMs = this.clock.nowMs() + runMs;
        position = jumps ? random.below(positions) : (position + 1) % positions;
        if (isWrite) await this.device.write(position * requestBytes, buffer);
        else await this.read(position * requestBytes, buffer);
        if (load.flushEach) await this.device.flush();
        requests++;
      } while (this.clock.nowMs() - startMs < durationMs);
    };
    await Promise.all(buffers.map(stream));
    if (isWrite) await this.device.flush();
    for (const buffer of buffers) ioBuffers.give(buffer);
    return (this.clock.nowMs() - startMs) / requests;
  }

  private async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    await this.device.read(offsetBytes, into);
    this.reads++;
    // Only a few bytes are checked: looking at every byte would be timed as the device's work.
    const words = new Uint32Array(into.buffer, into.byteOffset, 64);
    if (words.every((word) => word === 0)) this.blankReads++;
  }
}
