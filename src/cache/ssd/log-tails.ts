import { KIB } from '../../base/units.js';

/** This much ahead of a tail is kept out of the journal, but at most that share of the cache. */
const AHEAD_BYTES = 256 * KIB;
const AHEAD_SHARE = 1 / 64;
const CANDIDATES = 16;
const MOST_OPEN = 4;
/** A candidate is a log's tail once this many writes have continued it, each after a sync. */
const STEPS_TO_OPEN = 3;

interface Tail {
  /** The next write is expected to start from here up to `endKey`. */
  key: number;
  endKey: number;
  steps: number;
  /** The volume's `syncedWriteCount` at the last step. */
  syncedWriteCount: number;
  writtenMs: number;
}

/**
 * Finds where a database or a filesystem appends to a log and syncs it, which is where a commit waits. The clean blocks
 * at such a tail are kept out of the journal ahead of time, so that writing over them need not wait for the journal.
 * A crash costs the cache those few blocks, and nothing else.
 */
export class LogTails {
  private readonly candidates: Tail[] = [];
  private open: Tail[] = [];
  private hand = 0;
  private readonly aheadBlocks: number;

  constructor(blockBytes: number, cacheBlocks: number) {
    this.aheadBlocks = Math.ceil(Math.min(AHEAD_BYTES / blockBytes, cacheBlocks * AHEAD_SHARE));
  }

  covers(key: number): boolean {
    for (const tail of this.open) if (key >= tail.key && key < tail.endKey) return true;
    return false;
  }

  /** Notes a write to the backing disk. Returns the keys that a tail has come to cover, if any. */
  follow(
    key: number,
    endKey: number,
    syncedWriteCount: number,
    nowMs: number,
  ): [key: number, endKey: number] | undefined {
    const isContinued = (tail: Tail): boolean => key >= tail.key && key <= tail.endKey;
    const tail =
      this.open.find(isContinued) ?? this.promote(this.candidates.find(isContinued), key, endKey, syncedWriteCount);
    if (!tail) return undefined;
    tail.key = key;
    tail.writtenMs = nowMs;
    if (tail.endKey - endKey > this.aheadBlocks / 2) return undefined;
    tail.endKey = endKey + this.aheadBlocks;
    return [endKey, tail.endKey];
  }

  close(idleSinceMs: number): void {
    this.open = this.open.filter(({ writtenMs }) => writtenMs > idleSinceMs);
  }

  /** Returns the candidate if this write has opened it. */
  private promote(tail: Tail | undefined, key: number, endKey: number, syncedWriteCount: number): Tail | undefined {
    if (!tail) return void this.add({ key, endKey, steps: 0, syncedWriteCount, writtenMs: 0 });
    if (syncedWriteCount > tail.syncedWriteCount) tail.steps = Math.min(tail.steps + 1, STEPS_TO_OPEN);
    Object.assign(tail, { key, endKey, syncedWriteCount });
    if (tail.steps < STEPS_TO_OPEN || this.open.length === MOST_OPEN) return undefined;
    this.candidates.splice(this.candidates.indexOf(tail), 1);
    this.open.push(tail);
    return tail;
  }

  /** Clock replacement: a candidate that has made steps outlives the scattered writes around it. */
  private add(tail: Tail): void {
    const { candidates } = this;
    if (candidates.length < CANDIDATES) return void candidates.push(tail);
    do this.hand = (this.hand + 1) % CANDIDATES;
    while (candidates[this.hand].steps-- > 0);
    candidates[this.hand] = tail;
  }
}
