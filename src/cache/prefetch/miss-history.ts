import { KeyIndex } from '../../base/structures/key-index.js';
import type { BlockRange } from '../../policies/policy.js';
import type { PredictedRead, Prediction, Predictor } from './predictor.js';

const MAX_ENTRIES = 2 ** 20;
const MIN_ENTRIES = 2 ** 14;
const MAX_BLOCKS = 255;
/** A miss repeats history if it came within this many entries after one of this many recent misses last time. */
const NEAR = 32;
const MISSES_TO_START = 6;
const READS_AT_ONCE = 256;

function entriesFor(cacheBlocks: number): number {
  return Math.min(Math.max(8 * cacheBlocks, MIN_ENTRIES), MAX_ENTRIES);
}

export function historyBytes(cacheBlocks: number): number {
  return entriesFor(cacheBlocks) * 10 + KeyIndex.bytesFor(entriesFor(cacheBlocks));
}

/**
 * Learns what followed what, so that a job which is run again is prefetched. As in SESH (Essary and Amer), only what
 * is not sequential takes room. Unlike there, successors are a log and not a link from each block: a chain of links
 * breaks at each page that has changed, and at each miss of another client that comes between.
 */
export class MissHistory implements Predictor {
  /** A ring. An entry's position counts on for ever, and the index finds a block's latest entry. */
  private readonly keys: Float64Array;
  private readonly blocks: Uint8Array;
  /** Whether the entry was itself a repeat, which other clients' misses seldom are. */
  private readonly repeats: Uint8Array;
  private readonly index: KeyIndex;
  private end = 0;
  /** For each recent miss: where it was logged before, and how many misses had led up to it in the old order. */
  private readonly oldPositions = new Float64Array(NEAR);
  private readonly streaks = new Uint8Array(NEAR);

  constructor(cacheBlocks: number) {
    const entries = entriesFor(cacheBlocks);
    this.keys = new Float64Array(entries);
    this.blocks = new Uint8Array(entries);
    this.repeats = new Uint8Array(entries);
    this.index = new KeyIndex(this.keys);
  }

  onMiss({ key, blocks }: BlockRange, _position: unknown, isExpected: boolean): Prediction | undefined {
    if (blocks > MAX_BLOCKS) return undefined;
    const entries = this.keys.length;
    const old = this.index.find(key);
    const oldPosition = this.end - 1 - ((this.end - 1 - old) % entries);
    const streak = old < 0 || isExpected ? 0 : this.streakBefore(oldPosition) + 1;
    this.oldPositions[this.end % NEAR] = oldPosition;
    this.streaks[this.end % NEAR] = Math.min(streak, MISSES_TO_START);

    const entry = this.end++ % entries;
    if (old >= 0) this.index.remove(old);
    if (this.index.find(this.keys[entry]) === entry) this.index.remove(entry);
    this.keys[entry] = key;
    this.blocks[entry] = blocks;
    this.repeats[entry] = isExpected || streak > 1 ? 1 : 0;
    this.index.add(entry);
    return streak >= MISSES_TO_START ? this.predictAfter(oldPosition) : undefined;
  }

  private streakBefore(oldPosition: number): number {
    let longest = 0;
    for (let recent = 0; recent < NEAR; recent++) {
      const distance = oldPosition - this.oldPositions[recent];
      if (distance > 0 && distance <= NEAR) longest = Math.max(longest, this.streaks[recent]);
    }
    return longest;
  }

  private predictAfter(oldPosition: number): Prediction {
    const entries = this.keys.length;
    let position = oldPosition + 1;
    const more = async (): Promise<PredictedRead[] | undefined> => {
      if (position < this.end - entries) return undefined;
      const reads: PredictedRead[] = [];
      for (; position < this.end && reads.length < READS_AT_ONCE; position++) {
        const entry = position % entries;
        reads.push({ key: this.keys[entry], blocks: this.blocks[entry], isUncertain: this.repeats[entry] === 0 });
      }
      return reads;
    };
    return { source: 'history', more };
  }
}
