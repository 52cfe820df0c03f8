import { expect, it } from 'vitest';
import { parseBudget, parseServiceLevel } from '../../../src/advisor/flags.js';
import { Frontier, frontierSizes } from '../../../src/advisor/placement/frontier.js';
import { GIB, MIB } from '../../../src/base/units.js';

const point = (mib, seconds) => ({
  cacheBytes: mib * MIB,
  cost: { hdd_seconds: seconds, io_seconds: seconds, read_hit_ratio: 0.5, ssd_written_bytes: 0 },
});
const frontierOf = (...seconds) => new Frontier(seconds.map((each, index) => point(100 * (index + 1), each)));
const kneeMib = (uncached, ...seconds) => frontierOf(...seconds).knee(point(0, uncached).cost).cacheBytes / MIB;
const secondsOf = (frontier) => frontier.points.map(({ cost }) => cost.hdd_seconds);

it('finds the knee, and goes to the end of a line that has none', () => {
  expect(kneeMib(1400, 1000, 600, 200, 180, 170)).toBe(300);
  expect(kneeMib(1000, 1000, 990, 980, 100, 100)).toBe(400);
  expect(kneeMib(1200, 1000, 800, 600, 400)).toBe(400);
  expect(kneeMib(1000, 1000, 1000, 1000)).toBe(100);
});

it('finds a bend that the smallest cache has reached already', () => {
  expect(kneeMib(1000, 100, 98, 95, 92, 90)).toBe(100);
  expect(kneeMib(1000, 900, 858, 817, 790, 800)).toBe(100);
});

it('goes past the bend while more SSD still buys much', () => {
  expect(kneeMib(300, 120, 64, 40, 25, 23)).toBe(400);
  expect(kneeMib(1000, 100, 80, 62, 61, 60)).toBe(300);
  expect(kneeMib(10_000, 100, 80, 62, 61, 60)).toBe(100);
});

it('does not spend a budget on what buys nothing', () => {
  expect(frontierOf(1000, 500, 499, 100).bestWithin(350 * MIB).cacheBytes).toBe(200 * MIB);
});

it('never rises, and follows the points that were checked', () => {
  const frontier = frontierOf(1000, 500, 520, 100);
  expect(secondsOf(frontier)).toEqual([1000, 500, 500, 100]);
  frontier.addChecked(point(200, 600));
  frontier.addChecked(point(400, 80));
  expect(secondsOf(frontier)).toEqual([1200, 600, 520, 80]);
});

it('finds the size for a service level between its points, or none', () => {
  expect(frontierOf(1000, 500).sizeFor(760)).toBe(150 * MIB);
  expect(frontierOf(1000, 500).sizeFor(2000)).toBe(100 * MIB);
  expect(frontierOf(1000, 500).sizeFor(499)).toBeUndefined();
});

it('tries round sizes up to more than is touched, and the budget itself', () => {
  const sizes = frontierSizes(1000 * GIB, 4 * MIB, 333 * GIB).map((bytes) => bytes / GIB);
  expect(sizes).toEqual([16, 42, 100, 170, 250, 333, 380, 550, 800, 1300]);
  expect(frontierSizes(4096, 4 * MIB, Infinity)).toEqual([4 * MIB]);
});

it('reads budgets and service levels as people write them', () => {
  expect(['40', '$40', '40 €', '10G'].map(parseBudget)).toEqual([...Array(3).fill({ money: 40 }), { bytes: 10 * GIB }]);
  expect(['2ms', '500us', '3x', '50%', '0.5'].map(parseServiceLevel)).toEqual([
    { meanMs: 2 },
    { meanMs: 0.5 },
    { speedUp: 3 },
    { shareOfBest: 0.5 },
    { shareOfBest: 0.5 },
  ]);
  for (const text of ['0', '-1', '1,5', 'lots']) expect(() => parseBudget(text)).toThrow('--budget');
  for (const text of ['0ms', '2', '150%', 'fast']) expect(() => parseServiceLevel(text)).toThrow('--sla');
});
