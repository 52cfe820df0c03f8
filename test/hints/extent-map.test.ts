import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { ExtentMap } from '../../src/hints/extent-map.js';

test.for([1, 2])('agrees with a plain array as leaves split, merge and empty (seed %i)', (seed) => {
  const [units, base] = [20_000, 2 ** 42];
  const random = new Random(seed);
  const map = new ExtentMap<number>();
  const model = new Array(units).fill(undefined);
  for (let round = 0; round < 12; round++) {
    const erasing = round % 3 === 2 ? 0.95 : 0.15;
    for (let step = 0; step < 4000; step++) {
      const start = random.below(units);
      const end = Math.min(units, start + 1 + random.below(random.chance(0.002) ? 4000 : 8));
      const owner = random.below(3);
      const only = random.chance(0.5) ? owner : undefined;
      const erases = random.chance(erasing);
      if (erases) map.erase(base + start, base + end, only);
      else map.set(base + start, base + end, owner);
      for (let unit = start; unit < end; unit++) {
        if (!erases) model[unit] = owner;
        else if (only === undefined || model[unit] === only) model[unit] = undefined;
      }
    }
    expect(model.map((_, unit) => map.find(base + unit))).toEqual(model);
  }
  map.erase(0, 2 * base);
  expect(model.filter((_, unit) => map.find(base + unit) !== undefined)).toEqual([]);
});
