import { constants } from 'node:os';
import { busyPoller } from '../../base/io/busy-poller.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import type { Native, QueueHandle } from '../../base/system/native.js';
import { type IoQueue, ioFailure } from './io-queue.js';

// These mirror native/queue.c. A submission is (slot, operation, offset, length, address); a completion (slot, result).
const SLOTS = 256;
const SUBMISSION_FIELDS = 5;
const COMPLETION_FIELDS = 2;
const [READ, WRITE, SYNC, ZERO, DISCARD] = [0, 1, 2, 3, 4];
const VERBS = ['read', 'write', 'sync', 'zero', 'discard'];

/** The device gets on with this many requests while the rest of a burst is still being prepared. */
const EARLY_SUBMISSION = 8;

const NO_BYTES = new Uint8Array(0);

export interface AioOptions {
  readonly fd: number;
  readonly path: string;
  readonly alignmentBytes: number;
  /** Reads go straight from the event loop where the kernel can take them at once: fastest, but it may reorder. */
  readonly readsInline: boolean;
  /** Each write finishes before the next starts. */
  readonly writesOneByOne: boolean;
}

interface Request {
  readonly operation: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly buffer: Uint8Array;
  /** What the kernel sees: `buffer`, or an aligned stand-in for it. */
  aligned: Uint8Array;
  doneBytes: number;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

/** Kernel asynchronous I/O through the addon. The requests that one event brings share a system call. */
export class AioQueue implements IoQueue {
  private readonly submissions = new Float64Array(SLOTS * SUBMISSION_FIELDS);
  private readonly completions = new Float64Array(SLOTS * COMPLETION_FIELDS);
  private readonly inFlight: (Request | undefined)[] = new Array(SLOTS).fill(undefined);
  private readonly freeSlots = Array.from({ length: SLOTS }, (_, slot) => slot);
  private readonly waiting: Request[] = [];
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
    this.handle = native.startQueue(fd, writesOneByOne, this.submissions, this.completions, complete, readsInline);
  }

  transfer(isWrite: boolean, offsetBytes: number, buffer: Uint8Array): Promise<void> {
    return this.enqueue(isWrite ? WRITE : READ, offsetBytes, buffer.length, buffer);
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
      const request = { operation, offsetBytes, lengthBytes, buffer, aligned: buffer, doneBytes: 0, resolve, reject };
      if (this.freeSlots.length === 0) this.waiting.push(request);
      else this.stage(this.freeSlots.pop() as number, request);
    });
  }

  private stage(slot: number, request: Request): void {
    const at = this.staged * SUBMISSION_FIELDS;
    this.inFlight[slot] = request;
    this.submissions[at] = slot;
    this.submissions[at + 1] = request.operation;
    this.submissions[at + 2] = request.offsetBytes + request.doneBytes;
    this.submissions[at + 3] = request.lengthBytes - request.doneBytes;
    this.submissions[at + 4] = request.operation <= WRITE ? this.alignedAddress(request) + request.doneBytes : 0;
    if (this.staged++ === 0) process.nextTick(this.submit);
    else if (this.staged === EARLY_SUBMISSION) this.submit();
  }

  private alignedAddress(request: Request): number {
    if (request.aligned.byteOffset % this.options.alignmentBytes !== 0 || !ioBuffers.owns(request.aligned)) {
      request.aligned = ioBuffers.take(request.lengthBytes);
      if (request.operation === WRITE) request.aligned.set(request.buffer);
    }
    const slab = request.aligned.buffer;
    let address = this.slabAddresses.get(slab);
    if (address === undefined) {
      address = this.native.addressOf(slab);
      this.slabAddresses.set(slab, address);
    }
    return address + request.aligned.byteOffset;
  }

  private readonly submit = (): void => {
    const count = this.staged;
    if (count === 0) return;
    this.staged = 0;
    const watchMs = this.submissions[1] === READ ? (busyPoller?.expectEvent() ?? 0) : 0;
    // Among several reads, the thread's waking is hidden behind the others.
    const isAlone = this.freeSlots.length === SLOTS - 1;
    this.native.submit(this.handle, count, isAlone ? watchMs : 0);
  };

  private complete(count: number): void {
    for (let at = 0; at < count * COMPLETION_FIELDS; at += COMPLETION_FIELDS) {
      const slot = this.completions[at];
      const result = this.completions[at + 1];
      const request = this.inFlight[slot] as Request;
      if (result > 0) request.doneBytes += result;
      if (result > 0 && request.doneBytes < request.lengthBytes) {
        this.stage(slot, request);
        continue;
      }
      // A transfer that moves nothing has run into the end of a device that shrank.
      this.settle(request, result === 0 && request.operation <= WRITE ? -constants.errno.EIO : result);
      const next = this.waiting.shift();
      this.inFlight[slot] = undefined;
      if (next) this.stage(slot, next);
      else this.freeSlots.push(slot);
    }
    if (this.freeSlots.length === SLOTS) this.onIdle?.();
  }

  private settle(request: Request, result: number): void {
    if (request.aligned !== request.buffer) {
      if (request.operation === READ && result >= 0) request.buffer.set(request.aligned);
      ioBuffers.give(request.aligned);
    }
    if (result >= 0) {
      request.resolve();
    } else {
      const { operation, offsetBytes, lengthBytes } = request;
      request.reject(ioFailure(result, VERBS[operation], this.options.path, offsetBytes, lengthBytes));
    }
  }
}
