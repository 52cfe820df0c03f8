import { expect, test } from 'vitest';
import { CRASHES_PER_SEED, simulateCrashes } from './world.js';

/** `CRASH_SEEDS=7` replays one seed, and `CRASH_SEEDS=1-10000` runs a range. */
const [first, last = first] = (process.env.CRASH_SEEDS ?? '1-100').split('-').map(Number);
const seeds = last - first + 1;

test(`the promises hold through ${seeds * CRASHES_PER_SEED} crashes`, { timeout: 120_000 + seeds * 1000 }, async () => {
  expect(seeds, 'CRASH_SEEDS is a number or a range').toBeGreaterThan(0);
  for (let seed = first; seed <= last; seed++) await expect.soft(simulateCrashes(seed)).resolves.toBeUndefined();
});
