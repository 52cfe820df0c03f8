const REGION_KEYS = 256;
/** It is a prime, so that volumes and strided keys spread out. Regions that share a counter only cost look-ups. */
const COUNTERS = 65_521;

function counterOf(key: number): number {
  return Math.floor(key / REGION_KEYS) % COUNTERS;
}

/** Counts a tier's blocks by region, so that a huge TRIM looks up only the parts of its range that hold any. */
export class RegionCounts {
  private readonly counts = new Uint32Array(COUNTERS);

  add(key: number, change: 1 | -1): void {
    this.counts[counterOf(key)] += change;
  }

  /** The first key from `key` on that may be present, or `endKey` if there is none before it. */
  skipEmpty(key: number, endKey: number): number {
    let next = key;
    while (next < endKey && this.counts[counterOf(next)] === 0) next += REGION_KEYS - (next % REGION_KEYS);
    return Math.min(next, endKey);
  }
}
