import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { arrayInSysfs } from '../../src/devices/stripes.js';
import { scratchFolder } from '../support/tools.js';

/** scripts/kernel-test reads real arrays. These are the cases that are hard to make there. */
function arrayIn(attributes, device = '') {
  const folder = scratchFolder();
  for (const [name, value] of Object.entries(attributes)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), `${value}\n`);
  }
  return arrayInSysfs(join(folder, device));
}

const md = (level, disks, others = {}) => ({
  'md/level': level,
  'md/raid_disks': disks,
  'md/chunk_size': 64 * KIB,
  'md/reshape_position': 'none',
  ...others,
});
const limits = (minimum, optimal, others = {}) => ({
  'queue/minimum_io_size': minimum,
  'queue/optimal_io_size': optimal,
  'queue/rotational': 1,
  alignment_offset: 0,
  ...others,
});

it("reads md's levels and layouts, with a partition's start", () => {
  expect(arrayIn(md('raid6', 6, { 'p1/partition': 1, 'p1/start': 2048 }), 'p1')).toEqual({
    startBytes: MIB,
    md: { chunkBytes: 64 * KIB, dataDisks: 4, parityDisks: 2, offsetBytes: MIB },
    raid: { level: 6, disks: 6, chunkBytes: 64 * KIB },
  });
  expect(arrayIn(md('raid4', 4)).md).toMatchObject({ dataDisks: 3, parityDisks: 1 });
  expect(arrayIn(md('raid10', 6, { 'md/layout': 0x102 })).md).toMatchObject({ dataDisks: 3, parityDisks: 0 });
  expect(arrayIn(md('raid10', 6, { 'md/layout': 0x201 }))).toMatchObject({ md: { dataDisks: 6 }, raid: undefined });
  expect(arrayIn(md('raid0', 2, { 'md/dev-a/size': 1024, 'md/dev-b/size': 1030 })).md.dataDisks).toBe(2);
});

it("takes a controller's I/O sizes, and assumes no parity", () => {
  expect(arrayIn(limits(256 * KIB, MIB, { alignment_offset: 4 * KIB })).stated).toEqual({
    chunkBytes: 256 * KIB,
    dataDisks: 4,
    parityDisks: 0,
    offsetBytes: 252 * KIB,
  });
});

it.each([
  ['a mirror', md('raid1', 2)],
  ['an array that is being reshaped', md('raid5', 4, { 'md/reshape_position': 1024, ...limits(64 * KIB, 192 * KIB) })],
  ['a RAID 0 of unlike disks', md('raid0', 2, { 'md/dev-a/size': 1024, 'md/dev-b/size': 2048 })],
  ['a RAID 10 whose copies wrap round', md('raid10', 5, { 'md/layout': 0x102 })],
  ['a single disk', limits(4096, 0)],
  ['a USB bridge', limits(512, 33_553_920)],
  ['flash with large pages', limits(16 * KIB, 128 * KIB, { 'queue/rotational': 0 })],
  ['layers that are out of step', limits(64 * KIB, 256 * KIB, { alignment_offset: -1 })],
  ['a device that says nothing', {}],
])('finds no stripes on %s', (_, attributes) => {
  expect(arrayIn(attributes)).toEqual({ startBytes: 0 });
});
