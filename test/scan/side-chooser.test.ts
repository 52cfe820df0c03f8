import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { elapsedMs, isWorthMoving, SideChooser } from '../../src/scan/side-chooser.js';

test("Active Disks' throughput is the least of the disks', the link's and the filter's", () => {
  const rate = (disks, linkShare, filterRate) =>
    1 / elapsedMs({ diskMs: 1 / (100 * disks), linkMs: linkShare / 100, filterMs: 1 / filterRate });
  expect(rate(1, 1, Infinity)).toBe(100);
  expect(rate(4, 1, Infinity)).toBe(100);
  // The paper overlaps the link with the filter, which here take turns: 50 and 200, less 0.5% and 2%.
  expect(rate(1, 1 / 100, 50)).toBeCloseTo(49.75, 1);
  expect(rate(4, 1 / 100, 4 * 50)).toBeCloseTo(196.1, 1);
});

test.each([
  [0.2, 1, 640, true],
  [0.8, 1, 160, false],
  [0.2, 3, 240, false],
])('ABACUS, with output at %d and the server %d times slower, saves %d ms', (output, slowdown, savedMs, moves) => {
  const here = { diskMs: 0, linkMs: 800, filterMs: 200 };
  const there = { diskMs: 0, linkMs: 800 * output, filterMs: 200 * slowdown };
  expect(elapsedMs(here) - elapsedMs(there)).toBeCloseTo(savedMs);
  expect(isWorthMoving(here, there, 0.3)).toBe(moves);
});

/** `world` gives the costs of a MiB at a time, for a step. */
function scan(world, fixed?) {
  const chooser = new SideChooser(fixed);
  let nowMs = 0;
  for (let doneBytes = 0; doneBytes < 1024 * MIB; ) {
    const { place, mostBytes } = chooser.next();
    const { link, daemon, command } = world(doneBytes, mostBytes);
    const size = mostBytes / MIB;
    const linkMs = size * link * (place === 'daemon' ? 0.01 : 1);
    const cost = { diskMs: 5 * size, linkMs, filterMs: size * (place === 'daemon' ? daemon : command) };
    chooser.record(mostBytes, cost);
    nowMs += elapsedMs(cost);
    doneBytes += mostBytes;
  }
  return { nowMs, moves: chooser.moves };
}

const slowLink = { link: 500, daemon: 30, command: 30 };
const busyHost = { link: 2, daemon: 200, command: 30 };
const overBest = (world) => scan(world).nowMs / Math.min(scan(world, 'daemon').nowMs, scan(world, 'command').nowMs);

test.each([
  ['a slow link', () => slowLink],
  ['a busy host', () => busyHost],
  [
    'a busy host that is quick for a few pages',
    (_, bytes) => (bytes <= MIB / 2 ? { ...busyHost, daemon: 9 } : busyHost),
  ],
  [
    'a slow link that lets a burst through',
    (_, bytes) => (bytes < MIB ? { ...slowLink, link: 1, command: 5 } : slowLink),
  ],
])('with %s, placement comes within 25% of the better fixed place', (_, world) => {
  expect(overBest(world)).toBeLessThan(1.25);
});

test('a slow start beside the daemon does not send the pages over a slower link', () => {
  expect(scan((doneBytes) => ({ link: 50, daemon: doneBytes < MIB ? 400 : 20, command: 20 })).moves).toBe(0);
});

test('the filter moves when things change in mid-scan, and beats both fixed places', () => {
  const world = (doneBytes) => (doneBytes < 512 * MIB ? busyHost : slowLink);
  expect(scan(world).moves).toBe(2);
  expect(overBest(world)).toBeLessThan(0.5);
});

test('it stays put while the disk sets the pace', () => {
  expect(scan(() => ({ link: 1, daemon: 4, command: 0.1 })).moves).toBe(0);
});
