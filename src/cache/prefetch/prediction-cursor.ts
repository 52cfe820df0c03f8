import type { PredictedRead, Prediction } from './predictor.js';

/** A client passes over the steps that it has in its own memory, and over other work that a trail has picked up. */
const SLACK_STEPS = 128;
/** Most trails are left at once, and every miss is looked for on each of them. */
const FIRST_SLACK_STEPS = 32;
/** To fill a batch, a follower looks at most this many times as far. */
const REACH = 16;
const MAX_CALLS_AT_ONCE = 64;
const FORGET_STEPS = 4096;

/** How much to propose at once. */
export interface Pace {
  readonly steps: number;
  readonly blocks: number;
  /** The share of a batch that the client has taken when the next is due. */
  readonly dueShare: number;
}

/** Keeps a client's place on a trail, and cuts what lies ahead into batches. */
export class Follower {
  /** How many of its steps the client has taken. */
  taken = 0;
  /** When its last two batches were due, the older first. */
  ledMs = [Number.NEGATIVE_INFINITY, Number.NEGATIVE_INFINITY];
  private readonly steps: PredictedRead[] = [];
  /** Indices of steps: the next that the client should take, the first not considered, and where a batch is due. */
  private cursor = 0;
  private considered = 0;
  private due = 0;
  private doubtfulPassed = 0;
  private doubtfulTaken = 0;
  private hasEnded = false;
  private isBusy = false;

  constructor(
    readonly trail: Prediction,
    public lastTakenMs: number,
  ) {}

  get isDue(): boolean {
    return !this.isBusy && this.cursor >= this.due;
  }

  /** Moves to the step at `key`, if one is near. It goes back too, since another client's read may have misled it. */
  take(key: number, nowMs: number): boolean {
    const { steps, cursor } = this;
    const slack = Math.min(FIRST_SLACK_STEPS + this.taken, SLACK_STEPS);
    const end = Math.min(cursor + slack, steps.length);
    let found = cursor;
    while (found < end && steps[found].key !== key) found++;
    if (found >= end) {
      const first = Math.max(cursor - slack, 0);
      found = cursor - 1;
      while (found >= first && steps[found].key !== key) found--;
      if (found < first) return false;
    }
    for (let passed = cursor; passed <= found; passed++) if (steps[passed].isDoubtful) this.doubtfulPassed++;
    if (found >= cursor && steps[found].isDoubtful) this.doubtfulTaken++;
    this.cursor = found + 1;
    this.lastTakenMs = nowMs;
    this.taken++;
    return true;
  }

  /** The next wanted steps, in the trail's order. With no room for any, it only keeps the trail in sight. */
  async nextBatch(pace: Pace, isWanted: (step: PredictedRead) => boolean): Promise<PredictedRead[]> {
    this.isBusy = true;
    this.forgetPassed();
    const { steps } = this;
    const trustsDoubtful = 2 * (this.doubtfulTaken + 1) > this.doubtfulPassed + 1;
    const chosen: number[] = [];
    let next = Math.max(this.considered, this.cursor);
    const end = next + pace.steps * REACH;
    let calls = 0;
    for (let blocks = 0; next < end && chosen.length < pace.steps; next++) {
      while (next >= steps.length && !this.hasEnded && calls++ < MAX_CALLS_AT_ONCE) await this.extend();
      const step = steps[next];
      if (!step) break;
      if ((step.isDoubtful && !trustsDoubtful) || !isWanted(step)) continue;
      blocks += step.blocks;
      if (blocks > pace.blocks) break;
      chosen.push(next);
    }
    if (steps.length < this.cursor + REACH && !this.hasEnded) await this.extend();
    // The client has gone on while the trail was read.
    const ahead = chosen.filter((index) => index >= this.cursor);
    this.considered = pace.steps > 0 ? next : this.considered;
    this.due = ahead[Math.floor(ahead.length * pace.dueShare)] ?? this.considered - REACH;
    this.isBusy = false;
    return ahead.map((index) => steps[index]);
  }

  private async extend(): Promise<void> {
    const more = await this.trail.more();
    if (more) this.steps.push(...more);
    else this.hasEnded = true;
  }

  private forgetPassed(): void {
    if (this.cursor < FORGET_STEPS + SLACK_STEPS) return;
    const passed = this.cursor - SLACK_STEPS;
    this.steps.splice(0, passed);
    this.cursor -= passed;
    this.considered -= passed;
  }
}
