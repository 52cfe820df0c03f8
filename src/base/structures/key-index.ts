import { onHugePages } from '../memory/huge-pages.js';

const NONE = -1;
const HASHED_AT_ONCE = 4096;
const BUCKETS_PER_ENTRY = 0.75;

/**
 * A chained hash index from keys (integers below 2^53) to numbered entries, in typed arrays.
 * The caller owns `keys`, and sets `keys[entry]` before `add` and leaves it alone until `remove`.
 */
export class KeyIndex {
  /** Entries are stored plus one, and zero ends a chain. */
  private readonly buckets: Uint32Array;
  private readonly next: Uint32Array;

  /** `expected`: how many entries it usually holds. */
  constructor(
    private readonly keys: Float64Array,
    expected = keys.length,
  ) {
    this.buckets = onHugePages(new Uint32Array(Math.max(1, Math.ceil(expected * BUCKETS_PER_ENTRY))));
    this.next = onHugePages(new Uint32Array(keys.length));
  }

  static bytesFor(entries: number, expected = entries): number {
    return 4 * (entries + expected * BUCKETS_PER_ENTRY);
  }

  /** The entry, or -1. */
  find(key: number): number {
    let link = this.buckets[this.bucketOf(key)];
    while (link !== 0 && this.keys[link - 1] !== key) link = this.next[link - 1];
    return link === 0 ? NONE : link - 1;
  }

  add(entry: number): void {
    const bucket = this.bucketOf(this.keys[entry]);
    this.next[entry] = this.buckets[bucket];
    this.buckets[bucket] = entry + 1;
  }

  /** Returns the entry that has its key now: itself, or the one that had it already. */
  addIfNew(entry: number): number {
    const { buckets, next, keys } = this;
    const key = keys[entry];
    const bucket = this.bucketOf(key);
    for (let link = buckets[bucket]; link !== 0; link = next[link - 1]) if (keys[link - 1] === key) return link - 1;
    next[entry] = buckets[bucket];
    buckets[bucket] = entry + 1;
    return entry;
  }

  /** A loop this short lets the processor overlap its cache misses. */
  addRange(firstEntry: number, endEntry: number): void {
    const { buckets, next, keys } = this;
    for (let first = firstEntry; first < endEntry; first += HASHED_AT_ONCE) {
      const end = Math.min(first + HASHED_AT_ONCE, endEntry);
      for (let entry = first; entry < end; entry++) next[entry] = this.bucketOf(keys[entry]);
      for (let entry = first; entry < end; entry++) {
        const bucket = next[entry];
        next[entry] = buckets[bucket];
        buckets[bucket] = entry + 1;
      }
    }
  }

  clear(): void {
    this.buckets.fill(0);
  }

  remove(entry: number): void {
    const bucket = this.bucketOf(this.keys[entry]);
    let link = this.buckets[bucket];
    if (link === entry + 1) {
      this.buckets[bucket] = this.next[entry];
      return;
    }
    while (link !== 0 && this.next[link - 1] !== entry + 1) link = this.next[link - 1];
    if (link === 0) throw new Error(`entry ${entry} is not in the index`);
    this.next[link - 1] = this.next[entry];
  }

  /** Runs of 1,024 keys share a hash and lie side by side, so that a page, or a segment at a start, is quick to reach. */
  private bucketOf(key: number): number {
    const low = key >>> 0;
    let hash = Math.imul((low >>> 10) ^ Math.imul((key / 2 ** 32) | 0, 0x85ebca6b), 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d);
    const count = this.buckets.length;
    const bucket = Math.floor(((hash >>> 0) / 2 ** 32) * count) + (low & 1023);
    return bucket < count ? bucket : bucket % count;
  }
}
