import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { SequentialDetector } from '../../src/cache/volume/sequential-detector.js';
import { LOWEST_PRIORITY, NO_HINT } from '../../src/policies/hint.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { PAGE, withEngine } from './rig.js';

const STEP = 256 * KIB;
const HYBRID = { createSsdPolicy: SSD_POLICIES.hybrid, memoryBytes: 16 * MIB, cacheBytes: 64 * MIB };

test('a scan whose requests overtake one another stays off the SSD', () =>
  withEngine(HYBRID, async (rig) => {
    for (let step = 0; step < 16; step++) await rig.read(step * STEP, STEP);
    await rig.wait(100);
    const { cachedBlocks } = rig.status();
    for (let step = 16; step < 128; step += 4) {
      for (const ahead of [2, 0, 3, 1]) await rig.read((step + ahead) * STEP, STEP);
    }
    await rig.wait(100);
    expect(rig.status().cachedBlocks).toBe(cachedBlocks);
  }));

test('pages read near a scan are not part of it', () => {
  const streams = new SequentialDetector();
  for (let step = 0; step < 16; step++) streams.note(step * STEP, STEP);
  expect(streams.note(17 * STEP, PAGE)).toBe(0);
  expect(streams.note(18 * STEP, STEP)).toBe(17 * STEP);
});

test('large random reads, however close together, make no stream', () => {
  const [streams, random] = [new SequentialDetector(), new Random(1)];
  const notes = Array.from({ length: 10_000 }, () => streams.note(random.below(4096) * 4 * KIB, 128 * KIB));
  expect(Math.max(...notes)).toBe(0);
});

test('a scan that has ended stops claiming the large random reads near its end', () => {
  const [streams, random] = [new SequentialDetector(), new Random(1)];
  for (let step = 0; step < 64; step++) streams.note(step * STEP, STEP);
  const notes = Array.from({ length: 2000 }, () => streams.note(random.below(4064) * 4 * KIB, 128 * KIB));
  expect(Math.max(...notes.slice(1000))).toBe(0);
});

test.each([
  // Temporary data is seldom read twice.
  ['temporary data', 0, { kind: 'temporary' }],
  ['a table that is only scanned', PAGE, { kind: 'table', priority: LOWEST_PRIORITY }],
])('a bulk read of %s is read ahead at once and not cached, and a lone page leaves %i bytes', (_, pageBytes, hint) =>
  withEngine({ ...HYBRID, hints: () => ({ ...NO_HINT, ...hint }) }, async (rig) => {
    for (let step = 0; step < 3; step++) await rig.read(step * STEP, STEP);
    await rig.wait(100);
    expect(rig.disk.all('read')).toHaveLength(1);
    expect(rig.status().cachedBlocks).toBe(0);
    await rig.read(100 * MIB);
    await rig.wait(100);
    expect((await rig.engine.footprint(0, { offsetBytes: 100 * MIB, lengthBytes: PAGE })).cachedBytes).toBe(pageBytes);
  }),
);
