import { type Clock, sleep } from '../base/async/clock.js';
import type { TraceRequest } from '../trace/request.js';

const MOST_IN_FLIGHT = 32;
const PAUSE_STEP_MS = 5000;
const MOST_PAUSE_STEPS = 720;

interface InFlight {
  readonly tracedCompletionMs: number;
  readonly done: Promise<void>;
}

/**
 * Decides when a request of a timed trace is issued: not before its time, and not before the requests that had
 * completed by then in the trace. So a slower disk holds the workload back as it would a database, and queues
 * stay as deep as they were. Without completion times, requests go one at a time.
 */
export class RequestPacer {
  private readonly inFlight: InFlight[] = [];
  private lastIssuedMs = 0;
  private dueMs: number;

  /** `isBusy`: whether the engine has any use for idle time. */
  constructor(
    private readonly clock: Clock,
    private readonly isBusy: () => boolean,
  ) {
    this.dueMs = clock.nowMs();
  }

  async issue(request: TraceRequest, start: () => Promise<void>): Promise<void> {
    const { inFlight, clock } = this;
    while (inFlight.length >= MOST_IN_FLIGHT || (inFlight[0] && inFlight[0].tracedCompletionMs <= request.issuedMs)) {
      await inFlight.shift()?.done;
    }
    this.dueMs += request.issuedMs - this.lastIssuedMs;
    this.lastIssuedMs = request.issuedMs;
    if (this.dueMs > clock.nowMs()) await this.pause();
    const done = start();
    // A failure surfaces when its turn to be awaited comes.
    done.catch(() => {});
    const tracedCompletionMs = request.completedMs ?? request.issuedMs;
    const position = inFlight.findLastIndex((other) => other.tracedCompletionMs <= tracedCompletionMs) + 1;
    inFlight.splice(position, 0, { tracedCompletionMs, done });
  }

  async issueAlone(request: TraceRequest, start: () => Promise<void>): Promise<void> {
    await this.settle();
    await this.issue(request, start);
    await this.settle();
  }

  async settle(): Promise<void> {
    for (const { done } of this.inFlight.splice(0)) await done;
  }

  /** Simulating the engine's timers takes time, so the rest of a pause is skipped once the engine has nothing to do. */
  private async pause(): Promise<void> {
    const { clock } = this;
    for (let step = 0; step < MOST_PAUSE_STEPS; step++) {
      const leftMs = this.dueMs - clock.nowMs();
      if (leftMs <= PAUSE_STEP_MS) return sleep(clock, leftMs);
      await sleep(clock, PAUSE_STEP_MS);
      if (!this.isBusy()) break;
    }
    this.dueMs = clock.nowMs();
  }
}
