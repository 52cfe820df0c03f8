import { type Clock, sleep } from '../base/clock.js';
import type { TraceRequest } from '../trace/request.js';

const MOST_IN_FLIGHT = 32;

interface InFlight {
  readonly tracedCompletionMs: number;
  readonly done: Promise<void>;
}

/**
 * Decides when a request of a timed trace is issued: not before its time, and not before the requests that had
 * completed by then in the trace. So a slower disk holds the workload back as it would a database, and queues
 * stay as deep as they were. Without completion times, requests go one at a time.
 */
export class Pacer {
  private readonly inFlight: InFlight[] = [];
  private lastIssuedMs = 0;
  private dueMs: number;

  /** An idle spell is cut to `longestIdleMs`, after which the engine has nothing left to do. */
  constructor(
    private readonly clock: Clock,
    private readonly longestIdleMs: number,
  ) {
    this.dueMs = clock.nowMs();
  }

  async issue(request: TraceRequest, start: () => Promise<void>): Promise<void> {
    const { inFlight, clock } = this;
    while (inFlight.length >= MOST_IN_FLIGHT || (inFlight[0] && inFlight[0].tracedCompletionMs <= request.issuedMs)) {
      await inFlight.shift()?.done;
    }
    this.dueMs += Math.min(request.issuedMs - this.lastIssuedMs, this.longestIdleMs);
    this.lastIssuedMs = request.issuedMs;
    if (this.dueMs > clock.nowMs()) await sleep(clock, this.dueMs - clock.nowMs());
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
}
