import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { filled, PAGE, withEngine } from './rig.js';

const HOUR_MS = 3_600_000;
/** With the rig's 16 MiB cache, 1 MiB an hour. */
const writeLimit = 1.5;
const scattered = (index: number) => index * 5 * PAGE;

async function readPages(rig, first: number, count: number) {
  for (let index = first; index < first + count; index++) await rig.read(scattered(index));
}

test('reads stop being cached at the limit, and start again as time passes', () =>
  withEngine({ settings: { writeLimit } }, async (rig) => {
    await readPages(rig, 0, 400);
    expect(rig.ssd.usage.writtenBytes / MIB).toBeCloseTo(1, 1);
    expect(rig.engine.status().writeLimit).toMatchObject({ bytesPerDay: 24 * MIB, holdsBack: 'copies' });
    await rig.wait(HOUR_MS / 2);
    await readPages(rig, 400, 400);
    expect(rig.ssd.usage.writtenBytes / MIB).toBeCloseTo(1.5, 1);
  }));

test('write-back writes borrow six hours, and then go to the volume', () =>
  withEngine({ settings: { writeLimit } }, async (rig) => {
    for (let index = 0; index < 800; index++) await rig.write(scattered(index), 1);
    expect(rig.disk.all('write')).toEqual([]);
    for (let index = 799; index >= 600; index--) await rig.write(scattered(index), 2);
    expect(rig.ssd.usage.writtenBytes / MIB).toBeCloseTo(7, 1);
    expect(rig.engine.status().writeLimit.holdsBack).toBe('everything');
    expect(await rig.atHome(scattered(600))).toEqual(filled(2));
    await rig.restart();
    expect(await rig.read(scattered(600))).toEqual(filled(2));
  }));

test('write-through keeps no copy past the limit, and never serves the old one', () =>
  withEngine({ settings: { writeLimit, mode: 'write-through' } }, async (rig) => {
    for (let index = 0; index < 300; index++) await rig.write(scattered(index), 1);
    await rig.write(0, 2);
    expect(rig.ssd.usage.writtenBytes / MIB).toBeCloseTo(1, 1);
    expect(await rig.read(0)).toEqual(filled(2));
  }));

test('a reload sets the limit, grants nothing by itself, and lifts it', () =>
  withEngine({}, async (rig) => {
    await readPages(rig, 0, 256);
    for (const first of [1000, 2000]) {
      rig.engine.configure({ ...rig.settings, writeLimit });
      await readPages(rig, first, 256);
      expect(rig.ssd.usage.writtenBytes / MIB).toBeCloseTo(3, 1);
    }
    rig.engine.configure(rig.settings);
    await readPages(rig, 3000, 256);
    expect(rig.ssd.usage.writtenBytes / MIB).toBeCloseTo(5, 1);
    expect(rig.engine.status().writeLimit).toBeUndefined();
  }));
