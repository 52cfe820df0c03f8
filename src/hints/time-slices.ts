import { type Clock, sleep } from '../base/async/clock.js';
import { Mutex } from '../base/async/mutex.js';

const SLICE_MS = 0.5;

/** Long work, written as a generator that yields wherever it may be interrupted. */
export type Steps<Result = void> = Generator<void, Result>;

/** Runs jobs one after another, each in short slices with clients' I/O in between. */
export class SlicedQueue {
  private readonly mutex = new Mutex();

  constructor(private readonly clock: Clock) {}

  run<Result>(steps: Steps<Result>): Promise<Result> {
    return this.mutex.run(() => this.runInSlices(steps));
  }

  private async runInSlices<Result>(steps: Steps<Result>): Promise<Result> {
    for (;;) {
      const endMs = this.clock.nowMs() + SLICE_MS;
      do {
        const step = steps.next();
        if (step.done) return step.value;
      } while (this.clock.nowMs() < endMs);
      await sleep(this.clock, 0);
    }
  }
}

/** For a loop that awaits anyway: await the result in each round, and I/O gets a turn after every slice. */
export function timeSlicer(clock: Clock): () => Promise<void> {
  let endMs = clock.nowMs() + SLICE_MS;
  return async () => {
    if (clock.nowMs() < endMs) return;
    await sleep(clock, 0);
    endMs = clock.nowMs() + SLICE_MS;
  };
}
