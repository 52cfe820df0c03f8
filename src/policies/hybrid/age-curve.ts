import { TICKS_PER_TURNOVER } from './history.js';

/** The first tick of each bucket of ages. They are narrowest around one turnover, where most blocks leave. */
const STARTS = [
  0, 1, 2, 3, 4, 8, 16, 32, 46, 64, 91, 128, 182, 256, 363, 512, 725, 1024, 1449, 2048, 2897, 4096, 5793, 8192,
];
export const AGES = STARTS.length;
const OLDEST_TICKS = STARTS[AGES - 1];
const BUCKETS = Uint8Array.from({ length: OLDEST_TICKS + 1 }, (_, ticks) => STARTS.findLastIndex((it) => it <= ticks));
const WIDTHS = STARTS.map((start, age) => (STARTS[age + 1] ?? 2 * start) - start);

/** Reads that lie further ahead count for less, since the block or the workload may be gone by then. */
const HORIZON_TICKS = 4 * TICKS_PER_TURNOVER;
const DISCOUNTS = WIDTHS.map((ticks) => Math.exp(-ticks / HORIZON_TICKS));
const NEGLIGIBLE = 0.05;

export function ageBucket(ticks: number): number {
  return BUCKETS[Math.min(ticks, OLDEST_TICKS)];
}

export function middleTicks(age: number): number {
  return STARTS[age] + WIDTHS[age] / 2;
}

/**
 * The best mean rate that keeping a block of this age can earn, over any length of stay. A page that the database
 * has just read will not be asked for while the database still holds it, but is worth keeping for what comes after.
 */
export function bestRateFrom(age: number, rates: Float64Array): number {
  let best = rates[age];
  let remaining = Math.sqrt(DISCOUNTS[age]);
  let weight = 1 - remaining;
  let earned = weight * best;
  for (let later = age + 1; later < AGES && remaining > NEGLIGIBLE; later++) {
    const share = remaining * (1 - DISCOUNTS[later]);
    earned += share * rates[later];
    weight += share;
    remaining -= share;
    best = Math.max(best, earned / weight);
  }
  return best;
}
