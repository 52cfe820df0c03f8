import type { Clock } from '../../base/async/clock.js';
import type { BlockRange } from '../../policies/policy.js';
import type { ReadAheadSource } from './sources.js';

/** Enough for a disk to choose among neighbours, and for a network volume to reach its cap. */
const DEPTH = 16;
const MAX_QUEUED = 4096;
/** A client waits this long at most for a batch to reach its page. Then it reads the page itself. */
const MAX_WAIT_MS = 1000;

interface Run {
  readonly source: ReadAheadSource;
  readonly key: number;
  endKey: number;
  waiters?: (() => void)[];
}

/** Starts the read, unless there is no need. The promise says whether it succeeded. */
export type StartRead = (source: ReadAheadSource, key: number, endKey: number) => Promise<boolean> | undefined;

/**
 * One volume's prefetch reads, which wait behind clients' misses. Under a steady flow of those they go in waves, each
 * after the misses that came during the last: sent one at a time in between, each would cost a whole seek.
 */
export class PrefetchQueue {
  private readonly runs: Run[] = [];
  private readonly inFlight: Run[] = [];
  private misses = 0;
  /** How many of the misses in flight must end before the next wave. */
  private missesAhead = 0;

  constructor(
    private readonly clock: Clock,
    private readonly maxRunBlocks: number,
    private readonly start: StartRead,
  ) {}

  add(source: ReadAheadSource, ranges: readonly BlockRange[]): void {
    if (this.runs.length === 0) this.missesAhead = this.misses;
    for (const { key, blocks } of ranges) {
      const last = this.runs.at(-1);
      const joins = last?.source === source && key >= last.key && key <= last.endKey;
      if (joins && key + blocks - last.key <= this.maxRunBlocks) last.endKey = Math.max(last.endKey, key + blocks);
      else if (this.runs.length < MAX_QUEUED) this.runs.push({ source, key, endKey: key + blocks });
    }
    this.dispatch();
  }

  /** A client's own read of the volume has started. */
  noteClientMiss(miss: Promise<void>): void {
    this.misses++;
    const ended = (): void => {
      this.misses--;
      this.missesAhead--;
      this.dispatch();
    };
    miss.then(ended, ended);
  }

  /** If the block is on its way, resolves when it has been read or given up, or when the client has waited enough. */
  waitFor(key: number, waitsInQueue: boolean): Promise<void> | undefined {
    const holdsKey = (run: Run): boolean => run.key <= key && key < run.endKey;
    const run = this.inFlight.find(holdsKey) ?? (waitsInQueue ? this.runs.find(holdsKey) : undefined);
    if (!run) return undefined;
    return new Promise((resolve) => {
      const cancel = this.clock.after(MAX_WAIT_MS, resolve);
      run.waiters ??= [];
      run.waiters.push(() => {
        cancel();
        resolve();
      });
    });
  }

  private dispatch(): void {
    if (this.misses > 0 && (this.inFlight.length > 0 || this.missesAhead > 0)) return;
    while (this.inFlight.length < DEPTH && this.runs.length > 0) {
      const run = this.runs.shift() as Run;
      const read = this.start(run.source, run.key, run.endKey);
      if (read) void this.track(run, read);
      else wake(run);
    }
  }

  private async track(run: Run, read: Promise<boolean>): Promise<void> {
    this.inFlight.push(run);
    // A volume in trouble is asked for nothing that can wait.
    if (!(await read)) this.runs.splice(0).forEach(wake);
    wake(run);
    this.inFlight.splice(this.inFlight.indexOf(run), 1);
    if (this.inFlight.length === 0) this.missesAhead = this.misses;
    this.dispatch();
  }
}

function wake(run: Run): void {
  for (const waiter of run.waiters ?? []) waiter();
}
