/** It is a prime, so that keys with a common stride spread out. */
const BUCKETS = 16_381;
/** A longer range, such as a TRIM's, is not worth searching, and waits for the newest drop of all. */
const MOST_SEARCHED_BLOCKS = 2048;

/**
 * The journal batch that last dropped each block, so that a write does not wait for the evictions of others. Keys
 * share buckets, which can only make the answer later than it need be.
 */
export class RecentDrops {
  private readonly sequences = new Float64Array(BUCKETS);
  private newest = 0;

  note(key: number, sequence: number): void {
    this.sequences[key % BUCKETS] = this.newest = sequence;
  }

  /** No later batch drops any of these blocks. */
  lastSequenceOf(key: number, blocks: number): number {
    if (blocks > MOST_SEARCHED_BLOCKS) return this.newest;
    let sequence = 0;
    for (let next = key; next < key + blocks; next++) {
      sequence = Math.max(sequence, this.sequences[next % BUCKETS]);
    }
    return sequence;
  }
}
