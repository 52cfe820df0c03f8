import type { Advice } from './report.js';

/** The RAM tier keeps what the SSD lacks, so it is worth about as much as more SSD. A database's cache mostly repeats it. */
export function memoryAdvice({ recommended, knee_bytes }: Advice): string {
  return recommended.cache_bytes < knee_bytes && recommended.reason === 'budget'
    ? "More cache would still pay, so spare memory saves more HDD time in [memory] size than in the database's own cache. Try sizes with --memory-size."
    : 'Leave spare memory to the database, whose own hits are the cheapest.';
}
