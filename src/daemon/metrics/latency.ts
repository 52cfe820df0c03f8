const FIRST_BOUND_LOG2_US = 4;
const BOUNDED_BUCKETS = 21;

/** Upper bounds that double from 16 µs to 17 s. One more bucket takes what is slower. */
export const LATENCY_BOUNDS_MS: readonly number[] = Array.from(
  { length: BOUNDED_BUCKETS },
  (_, bucket) => 2 ** (FIRST_BOUND_LOG2_US + bucket) / 1000,
);
export const LATENCY_BUCKETS = BOUNDED_BUCKETS + 1;

const LAST_BOUND_MS = LATENCY_BOUNDS_MS[BOUNDED_BUCKETS - 1];

export function latencyBucket(latencyMs: number): number {
  if (latencyMs > LAST_BOUND_MS) return BOUNDED_BUCKETS;
  return 32 - Math.clz32(Math.max(0, Math.ceil(latencyMs * 1000) - 1) >>> FIRST_BOUND_LOG2_US);
}

/** Estimates a quantile from each bucket's own count, by interpolating as Prometheus does. */
export function latencyQuantileMs(counts: readonly number[], quantile: number): number | undefined {
  let rank = quantile * counts.reduce((sum, count) => sum + count, 0);
  if (rank === 0) return undefined;
  for (let bucket = 0; bucket < BOUNDED_BUCKETS; bucket++) {
    if (rank <= counts[bucket]) {
      const lowerMs = LATENCY_BOUNDS_MS[bucket - 1] ?? 0;
      return lowerMs + ((LATENCY_BOUNDS_MS[bucket] - lowerMs) * rank) / counts[bucket];
    }
    rank -= counts[bucket];
  }
  return LAST_BOUND_MS;
}
