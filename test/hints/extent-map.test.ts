import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { ExtentMap } from '../../src/hints/extent-map.js';
import { OverlapMap } from '../../src/hints/overlap-map.js';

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
      const erases = random.chance(erasing);
      if (erases) map.erase(base + start, base + end);
      else map.set(base + start, base + end, owner);
      model.fill(erases ? undefined : owner, start, end);
    }
    expect(model.map((_, unit) => map.find(base + unit))).toEqual(model);
  }
  map.erase(0, 2 * base);
  expect(model.filter((_, unit) => map.find(base + unit) !== undefined)).toEqual([]);
});

test('covered owners get their ranges back, latest first', () => {
  const random = new Random(3);
  const map = new OverlapMap<number>();
  const model = Array.from({ length: 3000 }, () => []);
  const ranges = new Map();
  for (let step = 1; step <= 6000; step++) {
    const owner = random.below(600);
    const start = random.below(model.length);
    const [from, to] = ranges.get(owner) ?? [start, Math.min(model.length, start + 1 + random.below(40))];
    const isRemoved = ranges.delete(owner);
    if (!isRemoved) ranges.set(owner, [from, to]);
    map[isRemoved ? 'remove' : 'add'](from, to, owner);
    for (let unit = from; unit < to; unit++) {
      model[unit] = isRemoved ? model[unit].filter((other) => other !== owner) : [...model[unit], owner];
    }
    if (step % 1000 > 0) continue;
    expect(model.map((_, unit) => [...map.coveredAt(unit), map.find(unit) ?? []].flat())).toEqual(model);
  }
});
