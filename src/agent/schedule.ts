/** Work is spaced out so that it takes at most this share of the time, however many files and tables there are. */
const BUSY_SHARE = 0.1;
/** One slow run, on a stalled disk say, must not put the agent to sleep. */
const LONGEST_DELAY_MS = 60_000;

/** When a recurring job is next due. */
export class Schedule {
  private lastEndMs = Number.NEGATIVE_INFINITY;
  private delayMs = 0;

  isDue(everyMs: number): boolean {
    return performance.now() - this.lastEndMs >= Math.max(everyMs, this.delayMs);
  }

  async run<T>(job: () => Promise<T>): Promise<T> {
    const startMs = performance.now();
    try {
      return await job();
    } finally {
      this.lastEndMs = performance.now();
      this.delayMs = Math.min(LONGEST_DELAY_MS, (this.lastEndMs - startMs) * (1 / BUSY_SHARE - 1));
    }
  }
}
