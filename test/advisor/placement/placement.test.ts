import { describe, expect, it } from 'vitest';
import { cheapestPlacement } from '../../../src/advisor/placement/dot.js';
import { fastestPlacement } from '../../../src/advisor/placement/mosaic.js';
import { evaluatePlacement } from '../../../src/advisor/placement/placement.js';
import { Random } from '../../../src/base/random.js';

function everyPlacement(problem) {
  const layouts = problem.reduce(
    (all, choices) => all.flatMap((layout) => choices.map((_, i) => [...layout, i])),
    [[]],
  );
  return layouts.map((layout) => evaluatePlacement(problem, layout));
}

/** Up to 8 objects on up to 3 classes of device, each cheaper and slower than the last. */
function seededProblem(seed, { overlapping }) {
  const random = new Random(seed);
  const classes = [
    { price: 20 + random.below(80), ms: 0.1 },
    { price: 4 + random.below(12), ms: 0.3 + random.next() },
    { price: 1, ms: 2 + random.next() * 8 },
  ].slice(random.below(2));
  const periods = overlapping ? 1 + random.below(4) : 1;
  return Array.from({ length: 1 + random.below(8) }, () => {
    const size = 1 + random.below(100);
    const requests = Array.from({ length: periods }, () => (random.chance(0.2) ? 0 : 10 ** (1 + 3 * random.next())));
    return classes.map(({ price, ms }, place) => ({
      cost: size * price,
      busyMs: requests.map((count) =>
        overlapping ? classes.map((_, device) => (device === place ? count * ms : 0)) : [count * ms],
      ),
    }));
  });
}

function between(values, share) {
  const least = Math.min(...values);
  return least + (Math.max(...values) - least) * share;
}

describe('Mosaic', () => {
  // One scan of three 1 GB objects; the SSD reads 2 GB/s and the HDD 1 GB/s.
  const scan = Array(3).fill([
    { cost: 1, busyMs: [[500, 0]] },
    { cost: 0, busyMs: [[0, 1000]] },
  ]);

  it('uses both devices at once, where hottest-first fills the SSD', async () => {
    expect(evaluatePlacement(scan, [0, 0, 0]).timeMs).toBe(1500);
    expect(await fastestPlacement(scan, 3)).toMatchObject({ timeMs: 1000, cost: 2 });
  });

  it('keeps to the budget, and says when nothing fits', async () => {
    expect(await fastestPlacement(scan, 1)).toMatchObject({ timeMs: 2000, cost: 1 });
    expect(await fastestPlacement([[{ cost: 5, busyMs: [[1]] }]], 4)).toBeUndefined();
  });

  it('spends nothing on an object that is never read', async () => {
    const idle = [
      { cost: 1, busyMs: [[0, 0]] },
      { cost: 0, busyMs: [[0, 0]] },
    ];
    expect(await fastestPlacement([...scan, idle], Infinity)).toMatchObject({ timeMs: 1000, cost: 2 });
  });

  it('equals exhaustive search on seeded cases', async () => {
    for (let seed = 1; seed <= 60; seed++) {
      const problem = seededProblem(seed, { overlapping: true });
      const all = everyPlacement(problem);
      const budget = between(
        all.map(({ cost }) => cost),
        new Random(-seed).next(),
      );
      const bestMs = Math.min(...all.filter(({ cost }) => cost <= budget).map(({ timeMs }) => timeMs));
      const found = await fastestPlacement(problem, budget);
      expect(found.cost, `seed ${seed}`).toBeLessThanOrEqual(budget);
      expect(found.timeMs, `seed ${seed}`).toBeCloseTo(bestMs, 5);
    }
  });
});

describe('DOT', () => {
  // Two 10 GB objects at the paper's single-thread figures: A has 1,000 random reads, B 100,000 sequential ones.
  const [SSD, HDD] = [0, 1];
  const object = (ssdMs, hddMs) => [
    { cost: 10 * 0.169, busyMs: [[ssdMs]] },
    { cost: 10 * 0.000347, busyMs: [[hddMs]] },
  ];
  const problem = [object(1000 * 0.091, 1000 * 13.32), object(100_000 * 0.016, 100_000 * 0.072)];

  it.each([
    [1700, [SSD, SSD], 1691],
    [8000, [SSD, HDD], 7291],
    [15_000, [SSD, HDD], 7291],
    [21_000, [HDD, HDD], 20_520],
  ])('meets %d ms with the cheapest layout', (maxTimeMs, choices, timeMs) => {
    const found = cheapestPlacement(problem, { maxTimeMs });
    expect(found.choices).toEqual(choices);
    expect(found.timeMs).toBeCloseTo(timeMs);
  });

  it('prices the layout that it passes over', () => {
    expect(evaluatePlacement(problem, [HDD, SSD]).timeMs).toBeCloseTo(14_920);
  });

  it('finds nothing when the level is out of reach, or reached only by a layout that does not fit', () => {
    expect(cheapestPlacement(problem, { maxTimeMs: 1600 })).toBeUndefined();
    expect(cheapestPlacement(problem, { maxTimeMs: 1700, maxCost: 2 })).toBeUndefined();
  });

  it('ignores a move that saves nothing', () => {
    const sameCost = [10, 20].map((ms) => ({ cost: 1, busyMs: [[ms]] }));
    expect(cheapestPlacement([sameCost], { maxTimeMs: 100 })).toMatchObject({ choices: [0], timeMs: 10 });
  });

  it('never lets a later move undo a greater saving', () => {
    const classes = [
      { cost: 100, busyMs: [[0]] },
      { cost: 90, busyMs: [[9]] },
      { cost: 1, busyMs: [[10]] },
    ];
    expect(cheapestPlacement([classes, classes], { maxTimeMs: 20 }).cost).toBe(2);
  });

  it('is within 16% of exhaustive search on seeded cases', () => {
    for (let seed = 1; seed <= 1000; seed++) {
      const seeded = seededProblem(seed, { overlapping: false });
      const all = everyPlacement(seeded);
      const maxTimeMs = between(
        all.map(({ timeMs }) => timeMs),
        new Random(-seed).next() ** 2,
      );
      const bestCost = Math.min(...all.filter(({ timeMs }) => timeMs <= maxTimeMs).map(({ cost }) => cost));
      const found = cheapestPlacement(seeded, { maxTimeMs });
      expect(found.timeMs, `seed ${seed}`).toBeLessThanOrEqual(maxTimeMs);
      expect(found.cost / bestCost, `seed ${seed}`).toBeLessThanOrEqual(1.16);
    }
  });
});
