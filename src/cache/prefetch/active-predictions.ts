import type { Subrequest } from '../volume/request.js';
import { type BatchLimits, PredictionCursor } from './prediction-cursor.js';
import type { Prediction } from './predictor.js';
import type { PrefetchedBlocks } from './prefetched-blocks.js';
import { isSeekBound, type PrefetchScheduler } from './scheduler.js';
import type { ReadAheadSource } from './sources.js';

const MAX_PREDICTIONS = 16;
const FORGET_MS = 60_000;
/** A prediction gets a share of the room once this many reads have matched it, the last of them this recently. */
const ESTABLISHED_READS = 32;
const ACTIVE_MS = 5000;
const MIN_BATCH_READS = 8;
/** The larger a sorted batch, the shorter each seek. This many keep a disk busy for two to five seconds. */
const MAX_SORTED_READS = 1024;
const MAX_PARALLEL_READS = 64;
/** One batch may fill this share of the RAM tier. The previous batch is still in use, and used blocks stay a while. */
const RAM_SHARE = 1 / 4;

function isActive(cursor: PredictionCursor, nowMs: number): boolean {
  return cursor.matched >= ESTABLISHED_READS && nowMs - cursor.lastMatchMs < ACTIVE_MS;
}

/** Nothing tells us that a query has ended. One counts as running if it had a batch between the last few of another. */
function sharesRoom(cursor: PredictionCursor, other: PredictionCursor, nowMs: number): boolean {
  return other !== cursor && isActive(other, nowMs) && other.batchTimesMs[1] >= cursor.batchTimesMs[0];
}

/** The predictions that clients are following. The more of one has come true, the more of it is prefetched. */
export class ActivePredictions {
  private all: PredictionCursor[] = [];

  constructor(
    private readonly ramFrames: number,
    private readonly scheduler: PrefetchScheduler,
    private readonly prefetched: PrefetchedBlocks,
    private readonly onFault: (source: ReadAheadSource, error: unknown) => void,
  ) {}

  /** Returns whether the read was predicted. */
  matchMiss(subrequest: Subrequest): boolean {
    const nowMs = subrequest.request.issuedMs;
    if (this.all.length > 0 && nowMs - this.all[0].lastMatchMs > FORGET_MS) this.all.shift();
    // The latest to move is last.
    const index = this.all.findLastIndex((cursor) => cursor.match(subrequest.key, nowMs));
    if (index < 0) return false;
    const [cursor] = this.all.splice(index, 1);
    this.all.push(cursor);
    if (cursor.isDue) void this.prefetchBatch(cursor, subrequest);
    return true;
  }

  /** The same for a plain hit, which has time to check only the most recently matched prediction. */
  matchHit(subrequest: Subrequest): boolean {
    const cursor = this.all.at(-1);
    const nowMs = subrequest.request.issuedMs;
    if (!cursor || !isActive(cursor, nowMs) || !cursor.match(subrequest.key, nowMs)) return false;
    if (cursor.isDue) void this.prefetchBatch(cursor, subrequest);
    return true;
  }

  /** `subrequest` is the read that led to the prediction. */
  start(prediction: Prediction, subrequest: Subrequest): void {
    const cursor = new PredictionCursor(prediction, subrequest.request.issuedMs);
    if (this.all.push(cursor) > MAX_PREDICTIONS) this.all.shift();
    void this.prefetchBatch(cursor, subrequest);
  }

  private async prefetchBatch(cursor: PredictionCursor, subrequest: Subrequest): Promise<void> {
    const { source } = cursor.prediction;
    const limits = this.limitsOf(cursor, subrequest);
    cursor.batchTimesMs = [cursor.batchTimesMs[1], subrequest.request.issuedMs];
    if (limits.reads === 0 && cursor.matched >= ESTABLISHED_READS)
      this.prefetched.budget(subrequest.volume, source).notePredictedMiss();
    try {
      this.scheduler.schedule(source, await cursor.nextBatch(limits, (read) => this.scheduler.isWanted(read)));
    } catch (error) {
      this.all = this.all.filter((other) => other !== cursor);
      this.onFault(source, error);
    }
  }

  private limitsOf(cursor: PredictionCursor, { volume, request }: Subrequest): BatchLimits {
    const sharers = 1 + this.all.filter((other) => sharesRoom(cursor, other, request.issuedMs)).length;
    const isSorted = isSeekBound(volume);
    const earned = isSorted
      ? Math.min(cursor.matched, MAX_SORTED_READS / sharers)
      : Math.min(cursor.matched / 2, MAX_PARALLEL_READS);
    const affordable = this.prefetched.budget(volume, cursor.prediction.source).requests;
    return {
      reads: affordable < MIN_BATCH_READS ? 0 : Math.min(Math.max(earned, MIN_BATCH_READS), affordable),
      blocks: (this.ramFrames * RAM_SHARE) / sharers,
      // A client waits for nearly all of a sorted batch and then races through it, so an early one would only add waste.
      dueShare: isSorted ? 7 / 8 : 0,
    };
  }
}
