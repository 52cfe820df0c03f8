const CANDIDATES = 16;
const MOST_OPEN = 4;
/** A place is a log's tail once this many writes in a row have taken up there, each after a sync. */
const STEPS_TO_OPEN = 3;
const CLOSE_AFTER_MS = 10_000;

interface Tail {
  /** The next write is expected to start from here up to `endKey`. */
  key: number;
  endKey: number;
  steps: number;
  /** The volume's `syncedMark` at the last step. */
  syncedMark: number;
  writtenMs: number;
}

/**
 * Finds where a database or a filesystem appends to a log and syncs it, which is where a commit waits. The clean blocks
 * at such a tail are kept out of the journal ahead of time, so that writing over them need not wait for the state disk.
 * A crash costs the cache those few blocks, and nothing else.
 */
export class LogTails {
  private readonly candidates: Tail[] = [];
  private open: Tail[] = [];
  private hand = 0;

  constructor(private readonly aheadBlocks: number) {}

  covers(key: number): boolean {
    for (const tail of this.open) if (key >= tail.key && key < tail.endKey) return true;
    return false;
  }

  /** Hears of a write on its way home. Returns the keys that a tail has come to cover, if any. */
  follow(key: number, endKey: number, syncedMark: number, nowMs: number): [key: number, endKey: number] | undefined {
    const isTakenUp = (tail: Tail): boolean => key >= tail.key && key <= tail.endKey;
    const tail = this.open.find(isTakenUp) ?? this.promote(this.candidates.find(isTakenUp), key, endKey, syncedMark);
    if (!tail) return undefined;
    tail.key = key;
    tail.writtenMs = nowMs;
    if (tail.endKey - endKey > this.aheadBlocks / 2) return undefined;
    tail.endKey = endKey + this.aheadBlocks;
    return [endKey, tail.endKey];
  }

  closeIdle(nowMs: number): void {
    this.open = this.open.filter(({ writtenMs }) => nowMs - writtenMs < CLOSE_AFTER_MS);
  }

  closeAll(): void {
    this.open = [];
  }

  /** Returns the candidate if this write has opened it. */
  private promote(tail: Tail | undefined, key: number, endKey: number, syncedMark: number): Tail | undefined {
    if (!tail) return void this.add({ key, endKey, steps: 0, syncedMark, writtenMs: 0 });
    if (syncedMark > tail.syncedMark) tail.steps = Math.min(tail.steps + 1, STEPS_TO_OPEN);
    Object.assign(tail, { key, endKey, syncedMark });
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
