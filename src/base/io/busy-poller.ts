import { availableParallelism } from 'node:os';
import { native } from '../system/native.js';
import { hasProcessorQuota } from '../system/processor-watch.js';

/** A little more than a read from an SSD takes, or a client between a reply and its next request. */
const WATCH_MS = 0.2;
/** A little more than a whole write and commit on an SSD, in which the loop is woken six times. */
const COMMIT_WATCH_MS = 1;
const SMOOTHING = 1 / 16;
const LEAST_PROMPT_SHARE = 0.75;
/** To be kept from the processor this long means that others have work for it. */
const CONTESTED_MS = 0.5;
/** The rest after that is so many times as long, which bounds what watching can cost a busy host. */
const REST_FACTOR = 50;
const LONGEST_REST_MS = 1000;
/** With more requests than this in a device's queue, the others hide a thread's waking, and need the processor. */
const DEEP_QUEUE = 4;
const DEEP_QUEUE_REST_MS = 2;

/**
 * Waking a thread can take as long as reading from an SSD. So while reads follow each other closely, and nobody else
 * wants the processor, the event loop watches for the next event for a moment before it sleeps.
 */
export class BusyPoller {
  private lastMs = 0;
  private promptShare = 0;
  private restsUntilMs = 0;

  /** `stayAwake` returns the longest that the processor was given away since its last call. */
  constructor(
    private readonly stayAwake: (watchMs: number) => number,
    private readonly watchMs = WATCH_MS,
  ) {}

  /** A read or its reply has been sent, so an event is likely to follow. Returns how long the loop will watch. */
  expectEvent(nowMs: number = performance.now()): number {
    this.promptShare += ((nowMs - this.lastMs < this.watchMs ? 1 : 0) - this.promptShare) * SMOOTHING;
    this.lastMs = nowMs;
    if (this.promptShare < LEAST_PROMPT_SHARE || nowMs < this.restsUntilMs) return 0;
    const awayMs = this.stayAwake(this.watchMs);
    if (awayMs > CONTESTED_MS) this.restsUntilMs = nowMs + Math.min(awayMs * REST_FACTOR, LONGEST_REST_MS);
    return this.watchMs;
  }

  noteQueueDepth(requests: number): void {
    if (requests > DEEP_QUEUE) this.restsUntilMs = Math.max(this.restsUntilMs, this.lastMs + DEEP_QUEUE_REST_MS);
  }
}

/** There is none where watching would use up a quota, or the only processor. */
export const busyPoller: BusyPoller | undefined =
  native && availableParallelism() > 1 && !hasProcessorQuota() ? new BusyPoller(native.stayAwake) : undefined;

/** The same for commits that follow each other closely. */
export const commitPoller: BusyPoller | undefined =
  native && busyPoller && new BusyPoller(native.stayAwake, COMMIT_WATCH_MS);
