import type { PredictedRead, Prediction } from './predictor.js';

/** A client may skip this many predicted reads, because it has those pages in memory or they were another's work. */
const WINDOW_READS = 128;
/** The window starts small, because most predictions fail at once and every miss is looked for in each of them. */
const FIRST_WINDOW_READS = 32;
/** To fill a batch, a cursor looks at most this many times as far. */
const LOOKAHEAD_FACTOR = 16;
const MAX_CALLS_AT_ONCE = 64;
const FORGET_READS = 4096;

/** How much to prefetch at once. */
export interface BatchLimits {
  readonly reads: number;
  readonly blocks: number;
  /** The share of a batch that the client has read when the next is due. */
  readonly dueShare: number;
}

/** Tracks how far a client has got in a prediction, and cuts what lies ahead into batches. */
export class PredictionCursor {
  /** How many of the predicted reads the client has made. */
  matched = 0;
  /** When its last two batches were due, the older first. */
  batchTimesMs = [Number.NEGATIVE_INFINITY, Number.NEGATIVE_INFINITY];
  private readonly reads: PredictedRead[] = [];
  /** Indices of reads: the next that the client should make, the first not considered, and where a batch is due. */
  private cursor = 0;
  private considered = 0;
  private due = 0;
  private uncertainPassed = 0;
  private uncertainMatched = 0;
  private hasEnded = false;
  private isBusy = false;

  constructor(
    readonly prediction: Prediction,
    public lastMatchMs: number,
  ) {}

  get isDue(): boolean {
    return !this.isBusy && this.cursor >= this.due;
  }

  /** Moves to the read at `key`, if one is near. It goes back too, since another client's read may have misled it. */
  match(key: number, nowMs: number): boolean {
    const { reads, cursor } = this;
    const window = Math.min(FIRST_WINDOW_READS + this.matched, WINDOW_READS);
    const end = Math.min(cursor + window, reads.length);
    let found = cursor;
    while (found < end && reads[found].key !== key) found++;
    if (found >= end) {
      const first = Math.max(cursor - window, 0);
      found = cursor - 1;
      while (found >= first && reads[found].key !== key) found--;
      if (found < first) return false;
    }
    for (let passed = cursor; passed <= found; passed++) if (reads[passed].isUncertain) this.uncertainPassed++;
    if (found >= cursor && reads[found].isUncertain) this.uncertainMatched++;
    this.cursor = found + 1;
    this.lastMatchMs = nowMs;
    this.matched++;
    return true;
  }

  /** The next wanted reads, in the prediction's order. With no room for any, it only extends the prediction. */
  async nextBatch(limits: BatchLimits, isWanted: (read: PredictedRead) => boolean): Promise<PredictedRead[]> {
    this.isBusy = true;
    this.forgetPassed();
    const { reads } = this;
    const trustsUncertain = 2 * (this.uncertainMatched + 1) > this.uncertainPassed + 1;
    const chosen: number[] = [];
    let next = Math.max(this.considered, this.cursor);
    const end = next + limits.reads * LOOKAHEAD_FACTOR;
    let calls = 0;
    for (let blocks = 0; next < end && chosen.length < limits.reads; next++) {
      while (next >= reads.length && !this.hasEnded && calls++ < MAX_CALLS_AT_ONCE) await this.extend();
      const read = reads[next];
      if (!read) break;
      if ((read.isUncertain && !trustsUncertain) || !isWanted(read)) continue;
      blocks += read.blocks;
      if (blocks > limits.blocks) break;
      chosen.push(next);
    }
    if (reads.length < this.cursor + LOOKAHEAD_FACTOR && !this.hasEnded) await this.extend();
    // The client has gone on while the prediction was read.
    const ahead = chosen.filter((index) => index >= this.cursor);
    this.considered = limits.reads > 0 ? next : this.considered;
    this.due = ahead[Math.floor(ahead.length * limits.dueShare)] ?? this.considered - LOOKAHEAD_FACTOR;
    this.isBusy = false;
    return ahead.map((index) => reads[index]);
  }

  private async extend(): Promise<void> {
    const more = await this.prediction.more();
    if (more) this.reads.push(...more);
    else this.hasEnded = true;
  }

  private forgetPassed(): void {
    if (this.cursor < FORGET_READS + WINDOW_READS) return;
    const passed = this.cursor - WINDOW_READS;
    this.reads.splice(0, passed);
    this.cursor -= passed;
    this.considered -= passed;
  }
}
