import { expect, it } from 'vitest';
import { balanceDisks } from '../../../src/advisor/placement/storm.js';
import { Random } from '../../../src/base/random.js';

const disk = (capacityBytes = Infinity) => ({ maxLoad: 100, capacityBytes });
const onFirst = (sizeBytes, load) => ({ disk: 0, sizeBytes, load });
const abc = [onFirst(1, 30), onFirst(2, 10), onFirst(10, 40)];

it('moves the two small objects rather than the large one', () => {
  expect(balanceDisks([disk(), disk()], abc, 0.05)).toEqual({
    disks: [1, 1, 0],
    movedBytes: 3,
    loads: [40, 40],
    balanced: true,
  });
});

it('leaves balanced disks alone', () => {
  expect(balanceDisks([disk(), disk()], [onFirst(1, 44), { disk: 1, sizeBytes: 1, load: 36 }], 0.05).movedBytes).toBe(
    0,
  );
});

it('does not move small idle objects on the way to a busy one', () => {
  const objects = [onFirst(1, 0), onFirst(2, 0.1), onFirst(5, 40), onFirst(9, 40)];
  expect(balanceDisks([disk(), disk()], objects, 0.05).disks).toEqual([0, 0, 1, 0]);
});

it('respects capacity, and says that the result is not balanced', () => {
  expect(balanceDisks([disk(), disk(1)], abc, 0.05)).toMatchObject({ disks: [1, 0, 0], balanced: false });
});

it('ends when one object is the whole load, and leaves fixed load where it is', () => {
  expect(balanceDisks([disk(), disk()], [onFirst(1, 80)], 0.05)).toMatchObject({ movedBytes: 0, balanced: false });
  expect(balanceDisks([disk(), disk()], [{ ...onFirst(1, 40), fixed: true }, onFirst(9, 40)], 0.05).disks).toEqual([
    0, 1,
  ]);
});

it('never overfills a disk or worsens the excess load, on seeded cases', () => {
  for (let seed = 1; seed <= 300; seed++) {
    const random = new Random(seed);
    const count = 2 + random.below(3);
    const objects = Array.from({ length: 1 + random.below(12) }, () => ({
      disk: random.below(count),
      sizeBytes: 1 + random.below(50),
      load: random.below(30),
    }));
    const homes = objects.map((object) => object.disk);
    const total = (places, index, field) =>
      objects.reduce((sum, o, i) => sum + (places[i] === index ? o[field] : 0), 0);
    const disks = Array.from({ length: count }, (_, index) =>
      disk(total(homes, index, 'sizeBytes') + random.below(100)),
    );
    const limit = objects.reduce((sum, { load }) => sum + load, 0) / count + 5;
    const excess = (places) => disks.reduce((sum, _, i) => sum + Math.max(0, total(places, i, 'load') - limit), 0);
    const result = balanceDisks(disks, objects, 0.05);
    for (const [index, { capacityBytes }] of disks.entries()) {
      expect(total(result.disks, index, 'sizeBytes'), `seed ${seed}`).toBeLessThanOrEqual(capacityBytes);
    }
    expect(excess(result.disks), `seed ${seed}`).toBeLessThanOrEqual(excess(homes) + 1e-6);
  }
});
