import { constants } from 'node:os';
import { busyPoller, commitPoller } from '../../base/io/busy-poller.js';
import { type IoRequest, NO_BYTES } from '../../base/io/io-request.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import type { Native, QueueHandle } from '../../base/system/native.js';
import { type IoQueue, ioFailure } from './io-queue.js';

// These mirror native/queue.c. A submission is (slot, operation, offset, length, address); a completion (slot, result).
const SLOTS = 256;
const SUBMISSION_FIELDS = 5;
const COMPLETION_FIELDS = 2;
const [READ, WRITE, WRITE_AND_SYNC, SYNC, ZERO, DISCARD] = [0, 1, 2, 3, 4, 5];
const VERBS = ['read', 'write', 'write and sync', 'sync', 'zero', 'discard'];

/** The device gets on with this many requests while the rest of a burst is still being prepared. */
const EARLY_SUBMISSION = 16;

export interface AioOptions {
  readonly fd: number;
  readonly path: string;
  readonly alignmentBytes: number;
  /** Reads go straight from the event loop where the kernel can take them at once: fastest, but it may reorder. */
  readonly readsInline: boolean;
  /** Each write finishes before the next starts. */
  readonly writesOneByOne: boolean;
}

type Owner = Pick<IoRequest, 'complete'>;

const NOBODY: Owner = { complete(): void {} };

/** One request to the kernel. Each slot reuses its own. */
class Job {
  operation = READ;
  offsetBytes = 0;
  lengthBytes = 0;
  doneBytes = 0;
  buffer = NO_BYTES;
  /** What the kernel sees: `buffer`, or an aligned stand-in for it. */
  aligned = NO_BYTES;
  owner = NOBODY;

  get movesData(): boolean {
    return this.operation <= WRITE_AND_SYNC;
  }
}

/** Kernel asynchronous I/O through the addon. The requests that one event brings share a system call. */
export class AioQueue implements IoQueue {
  private readonly submissions = new Float64Array(SLOTS * SUBMISSION_FIELDS);
  private readonly completions = new Float64Array(SLOTS * COMPLETION_FIELDS);
  private readonly inFlight: Job[] = Array.from({ length: SLOTS }, () => new Job());
  private readonly freeSlots = Array.from({ length: SLOTS }, (_, slot) => slot);
  private readonly waiting: Job[] = [];
  private readonly slabAddresses = new Map<ArrayBufferLike, number>();
  private readonly handle: QueueHandle;
  private staged = 0;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly native: Native,
    private readonly options: AioOptions,
  ) {
    const { fd, writesOneByOne, readsInline } = options;
    const complete = (count: number): void => this.complete(count);
    this.handle = native.openQueue(fd, writesOneByOne, this.submissions, this.completions, complete, readsInline);
  }

  transfer(isWrite: boolean, offsetBytes: number, buffer: Uint8Array): Promise<void> {
    return this.enqueue(isWrite ? WRITE : READ, offsetBytes, buffer.length, buffer);
  }

  submit(request: IoRequest): void {
    const { operation, offsetBytes, buffer } = request;
    this.start(operation === 'read' ? READ : WRITE, offsetBytes, buffer.length, buffer, request);
  }

  writeAndSync(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.enqueue(WRITE_AND_SYNC, offsetBytes, data.length, data);
  }

  sync(): Promise<void> {
    return this.enqueue(SYNC, 0, 0, NO_BYTES);
  }

  zero(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.enqueue(ZERO, offsetBytes, lengthBytes, NO_BYTES);
  }

  discard(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.enqueue(DISCARD, offsetBytes, lengthBytes, NO_BYTES);
  }

  async close(): Promise<void> {
    if (this.freeSlots.length < SLOTS) {
      await new Promise<void>((resolve) => {
        this.onIdle = resolve;
      });
    }
    this.native.closeQueue(this.handle);
  }

  private enqueue(operation: number, offsetBytes: number, lengthBytes: number, buffer: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      const complete = (error?: unknown): void => (error ? reject(error) : resolve());
      this.start(operation, offsetBytes, lengthBytes, buffer, { complete });
    });
  }

  private start(operation: number, offsetBytes: number, lengthBytes: number, buffer: Uint8Array, owner: Owner): void {
    const slot = this.freeSlots.pop();
    const job = slot === undefined ? new Job() : this.inFlight[slot];
    job.operation = operation;
    job.offsetBytes = offsetBytes;
    job.lengthBytes = lengthBytes;
    job.doneBytes = 0;
    job.buffer = job.aligned = buffer;
    job.owner = owner;
    if (slot === undefined) this.waiting.push(job);
    else this.stage(slot, job);
  }

  private stage(slot: number, job: Job): void {
    const at = this.staged * SUBMISSION_FIELDS;
    this.inFlight[slot] = job;
    this.submissions[at] = slot;
    this.submissions[at + 1] = job.operation;
    this.submissions[at + 2] = job.offsetBytes + job.doneBytes;
    this.submissions[at + 3] = job.lengthBytes - job.doneBytes;
    this.submissions[at + 4] = job.movesData ? this.alignedAddress(job) + job.doneBytes : 0;
    if (this.staged++ === 0) process.nextTick(this.submitStaged);
    else if (this.staged === EARLY_SUBMISSION) this.submitStaged();
  }

  private alignedAddress(job: Job): number {
    const { byteOffset } = job.aligned;
    const slabAddress = this.slabAddresses.get(job.aligned.buffer);
    const isAligned = byteOffset % this.options.alignmentBytes === 0;
    if (slabAddress !== undefined && isAligned) return slabAddress + byteOffset;
    if (!isAligned || !ioBuffers.owns(job.aligned)) {
      job.aligned = ioBuffers.take(job.lengthBytes);
      if (job.operation !== READ) job.aligned.set(job.buffer);
    }
    const address = this.native.addressOf(job.aligned.buffer);
    this.slabAddresses.set(job.aligned.buffer, address);
    return address + job.aligned.byteOffset;
  }

  private readonly submitStaged = (): void => {
    const count = this.staged;
    if (count === 0) return;
    this.staged = 0;
    const depth = SLOTS - this.freeSlots.length;
    const isRead = this.submissions[1] === READ;
    if (isRead) busyPoller?.noteQueueDepth(depth);
    if (this.submissions[1] === WRITE_AND_SYNC && depth === 1) commitPoller?.expectEvent();
    const watchMs = isRead ? (busyPoller?.expectEvent() ?? 0) : 0;
    // Among several reads, the thread's waking is hidden behind the others.
    this.native.submit(this.handle, count, depth === 1 ? watchMs : 0);
  };

  private complete(count: number): void {
    for (let at = 0; at < count * COMPLETION_FIELDS; at += COMPLETION_FIELDS) {
      const slot = this.completions[at];
      const result = this.completions[at + 1];
      const job = this.inFlight[slot];
      if (result > 0) job.doneBytes += result;
      if (result > 0 && job.doneBytes < job.lengthBytes) {
        this.stage(slot, job);
        continue;
      }
      const { owner } = job;
      // A transfer that moves nothing has run into the end of a device that shrank.
      const error = this.finish(job, result === 0 && job.movesData ? -constants.errno.EIO : result);
      const next = this.waiting.shift();
      if (next) this.stage(slot, next);
      else this.freeSlots.push(slot);
      // This comes last, because the owner may start another request, which may take this slot.
      owner.complete(error);
    }
    if (this.freeSlots.length === SLOTS) this.onIdle?.();
  }

  /** Returns the job's error, if it failed. */
  private finish(job: Job, result: number): Error | undefined {
    if (job.aligned !== job.buffer) {
      if (job.operation === READ && result >= 0) job.buffer.set(job.aligned);
      ioBuffers.give(job.aligned);
    }
    job.buffer = job.aligned = NO_BYTES;
    job.owner = NOBODY;
    if (result >= 0) return undefined;
    return ioFailure(result, VERBS[job.operation], this.options.path, job.offsetBytes, job.lengthBytes);
  }
}
