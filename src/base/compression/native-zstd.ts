import { availableParallelism } from 'node:os';
import type { CodecHandle, Native } from '../system/native.js';

// These mirror native/codec.c. A completion is (job, result).
const JOBS = 1024;
const MOST_THREADS = 8;
export const [DECOMPRESS, COMPRESS, COMPRESS_IN_BACKGROUND] = [0, 1, 2];

/** A page takes less time than waking a thread and being woken by it. */
const LARGEST_INLINE_BYTES = 16_384;
/** After this many jobs in a row came alone, the event loop evidently has nothing else to do. */
const LONE_JOBS = 4;
/** With two processors none is free for a decoding thread, and handing pages to one only adds to the work. */
const MOST_INLINE_DECODES = availableParallelism() <= 2 ? 32 : 0;

/** Jobs are reused. */
interface Job {
  kind: number;
  from: Uint8Array;
  into: Uint8Array;
  done: (result: number) => void;
}

/** zstd on the addon's threads. It lasts as long as the process, and does not keep that alive. */
export class NativeZstd {
  readonly threads = Math.min(Math.max(1, Math.floor(availableParallelism() / 2)), MOST_THREADS);
  /** By kind: the input that is waiting or being worked on. */
  readonly backlogBytes = [0, 0, 0];
  private readonly completions = new Int32Array(2 * JOBS);
  private readonly running: (Job | undefined)[] = new Array(JOBS).fill(undefined);
  private readonly freeNumbers = Array.from({ length: JOBS }, (_, number) => number);
  private readonly handle: CodecHandle | undefined;
  private readonly spareJobs: Job[] = [];
  private waiting: Job[] = [];
  private loneJobs = LONE_JOBS;

  constructor(private readonly native: Native) {
    this.handle = native.openCodec(this.threads, this.completions, (count) => this.complete(count));
  }

  get isAvailable(): boolean {
    return this.handle !== undefined;
  }

  /** Resolves with the bytes written, or -1. */
  run(kind: number, from: Uint8Array, into: Uint8Array): Promise<number> {
    return new Promise((resolve) => this.start(kind, from, into, resolve));
  }

  /** The same without a promise. `done` is never called before this returns. */
  start(kind: number, from: Uint8Array, into: Uint8Array, done: (result: number) => void): void {
    const job = this.spareJobs.pop() ?? { kind, from, into, done };
    job.kind = kind;
    job.from = from;
    job.into = into;
    job.done = done;
    this.backlogBytes[kind] += from.length;
    if (this.waiting.push(job) === 1) process.nextTick(this.submit);
  }

  private readonly submit = (): void => {
    const { native, waiting, backlogBytes } = this;
    const handle = this.handle as CodecHandle;
    this.waiting = [];
    for (const job of waiting) {
      const { kind, from, into } = job;
      if (kind !== COMPRESS_IN_BACKGROUND) {
        const isAlone = backlogBytes[DECOMPRESS] + backlogBytes[COMPRESS] === from.length;
        this.loneJobs = isAlone ? this.loneJobs + 1 : 0;
        const isInline = this.loneJobs > LONE_JOBS || (kind === DECOMPRESS && waiting.length <= MOST_INLINE_DECODES);
        if (isInline && Math.max(from.length, into.length) <= LARGEST_INLINE_BYTES) {
          this.settle(job, native.runCodec(handle, kind, from, into));
          continue;
        }
      }
      const number = this.freeNumbers.at(-1);
      if (number === undefined) this.waiting.push(job);
      else if (native.submitToCodec(handle, kind, from, into, number))
        this.running[this.freeNumbers.pop() as number] = job;
      else this.settle(job, native.runCodec(handle, kind, from, into));
    }
  };

  private complete(count: number): void {
    for (let at = 0; at < 2 * count; at += 2) {
      const number = this.completions[at];
      this.settle(this.running[number] as Job, this.completions[at + 1]);
      this.running[number] = undefined;
      this.freeNumbers.push(number);
    }
    if (this.waiting.length > 0) this.submit();
  }

  private settle(job: Job, result: number): void {
    this.backlogBytes[job.kind] -= job.from.length;
    this.spareJobs.push(job);
    job.done(result);
  }
}
