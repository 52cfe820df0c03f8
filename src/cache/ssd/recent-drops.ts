/** A prime, so that keys with a common stride spread out. */
const BUCKETS = 16_381;

/**
 * The journal batch that last dropped each block, so that a write does not wait for the evictions of others. Keys
 * share buckets, which can only make the answer later than it need be.
 */
export class RecentDrops {
  private readonly sequences = new Float64Array(BUCKETS);

  note(key: number, sequence: number): void {
    this.sequences[key % BUCKETS] = sequence;
  }

  /** No later batch drops any of these blocks. */
  lastSequenceOf(key: number, blocks: number): number {
    let sequence = 0;
    for (let next = key; next < key + Math.min(blocks, BUCKETS); next++) {
      sequence = Math.max(sequence, this.sequences[next % BUCKETS]);
    }
    return sequence;
  }
}
