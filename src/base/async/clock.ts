import { performance } from 'node:perf_hooks';

/** Time as the engine sees it: real in the daemon, virtual in the simulator and the crash tests. */
export interface Clock {
  /** Monotonic, with a fractional part. */
  nowMs(): number;
  /** Returns a function that cancels the call. A delay of 0 runs after the I/O that is ready now. */
  after(delayMs: number, callback: () => void): () => void;
}

export const systemClock: Clock = {
  nowMs: (): number => performance.now(),
  after(delayMs: number, callback: () => void): () => void {
    if (delayMs <= 0) {
      const immediate = setImmediate(callback);
      return () => clearImmediate(immediate);
    }
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}
