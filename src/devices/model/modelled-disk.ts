import { type Clock, sleep } from '../../base/async/clock.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { rangeError } from '../request-range.js';
import { type DiskModel, type HddModel, meanAccessMs, positioningMs, spacingMs, transferMs } from './disk-model.js';

/** Timers that are later than this were held up by more than rounding, and the excess is not paid back. */
const MAX_LATENESS_MS = 4;

export type ModelledDiskOptions = { readonly model: DiskModel; readonly clock: Clock } & (
  | { readonly backing: BlockDevice }
  /** Keeps no data: reads leave their buffers as they are. */
  | { readonly sizeBytes: number }
);

/** What the disk has served. Times are the model's, whatever the clock. Zeroing counts as writing. */
export interface DiskUsage {
  reads: number;
  readBytes: number;
  readMs: number;
  writes: number;
  writtenBytes: number;
  writeMs: number;
  /** Time with at least one request in service. */
  busyMs: number;
}

interface Request {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly isWrite: boolean;
  readonly arrivalMs: number;
  readonly resolve: () => void;
  timesPassedOver: number;
}

interface Channel {
  freeAtMs: number;
  /** How late its last timer fired. Its next request starts that much earlier, which keeps the mean true. */
  latenessMs: number;
}

/** Delays requests as the modelled device would, on a real or a virtual clock. */
export class ModelledDisk implements BlockDevice {
  readonly sizeBytes: number;
  readonly usage: DiskUsage = { reads: 0, readBytes: 0, readMs: 0, writes: 0, writtenBytes: 0, writeMs: 0, busyMs: 0 };
  private readonly model: DiskModel;
  private readonly clock: Clock;
  private readonly backing: BlockDevice | undefined;
  private readonly idleChannels: Channel[];
  private readonly queue: Request[] = [];
  private headBytes = 0;
  private busyUntilMs = Number.NEGATIVE_INFINITY;
  private nextStartMs = Number.NEGATIVE_INFINITY;

  constructor(options: ModelledDiskOptions) {
    this.model = options.model;
    this.clock = options.clock;
    this.backing = 'backing' in options ? options.backing : undefined;
    this.sizeBytes = 'backing' in options ? options.backing.sizeBytes : options.sizeBytes;
    const channels = this.model.kind === 'ssd' ? this.model.channels : 1;
    this.idleChannels = Array.from({ length: channels }, () => ({ freeAtMs: this.busyUntilMs, latenessMs: 0 }));
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.delayed(offsetBytes, into.length, false, this.backing?.read(offsetBytes, into));
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.delayed(offsetBytes, data.length, true, this.backing?.write(offsetBytes, data));
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.delayed(offsetBytes, lengthBytes, true, this.backing?.writeZeroes(offsetBytes, lengthBytes));
  }

  /** Takes the time of a request, and moves no data. */
  occupy(offsetBytes: number, lengthBytes: number, isWrite: boolean): Promise<void> {
    return this.delayed(offsetBytes, lengthBytes, isWrite);
  }

  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    await this.backing?.trim(offsetBytes, lengthBytes);
  }

  async flush(): Promise<void> {
    const flushMs = this.model.kind === 'ssd' ? this.model.flushMs : 0;
    await Promise.all([this.backing?.flush(), sleep(this.clock, flushMs)]);
  }

  async close(): Promise<void> {
    await this.backing?.close();
  }

  /** The backing device works during the delay, so that its own time adds nothing. */
  private delayed(offsetBytes: number, lengthBytes: number, isWrite: boolean, work?: Promise<void>): Promise<void> {
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) return work ?? Promise.reject(error);
    const served = new Promise<void>((resolve) => {
      const arrivalMs = this.clock.nowMs();
      this.queue.push({ offsetBytes, lengthBytes, isWrite, arrivalMs, resolve, timesPassedOver: 0 });
    });
    // A scheduler should see the whole of a batch before it chooses.
    if (this.model.kind === 'hdd' && this.model.scheduler === 'sptf') queueMicrotask(() => this.dispatch());
    else this.dispatch();
    return work ? work.then(() => served) : served;
  }

  private dispatch(): void {
    while (this.queue.length > 0 && this.idleChannels.length > 0) {
      const index = this.model.kind === 'hdd' && this.model.scheduler === 'sptf' ? this.nearest(this.model) : 0;
      const request = index === 0 ? this.queue.shift() : this.queue.splice(index, 1)[0];
      this.serve(request as Request, this.idleChannels.pop() as Channel);
    }
  }

  private nearest(model: HddModel): number {
    // Drives age their queues too: otherwise a stream near the head would starve a far request.
    if (this.queue[0].timesPassedOver >= 4 * model.queueDepth) return 0;
    let best = 0;
    let bestMs = Number.POSITIVE_INFINITY;
    for (let index = 0; index < Math.min(this.queue.length, model.queueDepth); index++) {
      const request = this.queue[index];
      request.timesPassedOver++;
      const reachMs = positioningMs(model, request.offsetBytes - this.headBytes, request.isWrite);
      if (reachMs < bestMs) [best, bestMs] = [index, reachMs];
    }
    return best;
  }

  private serve(request: Request, channel: Channel): void {
    const { offsetBytes, lengthBytes, isWrite } = request;
    const accessMs =
      this.model.kind === 'hdd'
        ? positioningMs(this.model, offsetBytes - this.headBytes, isWrite)
        : meanAccessMs(this.model, isWrite);
    const movingMs = transferMs(this.model, lengthBytes, isWrite);
    const startMs = Math.max(channel.freeAtMs, request.arrivalMs - channel.latenessMs, this.nextStartMs);
    if (spacingMs(this.model) > 0) this.nextStartMs = startMs + spacingMs(this.model);
    const finishMs = Math.max(startMs + accessMs, this.busyUntilMs) + movingMs;
    this.count(request, accessMs + movingMs, finishMs - Math.max(startMs, this.busyUntilMs));
    this.headBytes = offsetBytes + lengthBytes;
    this.busyUntilMs = finishMs;
    channel.freeAtMs = finishMs;
    this.clock.after(finishMs - this.clock.nowMs(), () => {
      channel.latenessMs = Math.min(this.clock.nowMs() - finishMs, MAX_LATENESS_MS);
      this.idleChannels.push(channel);
      request.resolve();
      this.dispatch();
    });
  }

  private count(request: Request, serviceMs: number, newBusyMs: number): void {
    const usage = this.usage;
    usage.busyMs += newBusyMs;
    if (request.isWrite) {
      usage.writes++;
      usage.writtenBytes += request.lengthBytes;
      usage.writeMs += serviceMs;
    } else {
      usage.reads++;
      usage.readBytes += request.lengthBytes;
      usage.readMs += serviceMs;
    }
  }
}
