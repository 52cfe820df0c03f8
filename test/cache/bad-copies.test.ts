import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { Lru } from '../../src/policies/lru.js';
import { filled, PAGE, withEngine } from './rig.js';

const BLOCK = 4 * KIB;
const WRITE_THROUGH = { settings: { mode: 'write-through' } };

test('one read that the SSD fails is logged with its cause, is no checksum error, and leaves the SSD in service', () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    await rig.write(0, 1);
    rig.ssd.failing.add('read');
    expect(await rig.read(0)).toEqual(filled(1));
    expect(rig.logged).toEqual([expect.objectContaining({ code: 'EIO', error: 'read is broken' })]);
    expect([rig.status().checksumErrors, rig.alarms()]).toEqual([0, []]);
  }));

test('an SSD that keeps failing reads is taken out of service, and is then neither read nor refilled', () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    for (let page = 0; page < 100; page++) await rig.write(page * MIB, page);
    rig.ssd.failing.add('read');
    for (let page = 0; page < 20; page++) expect((await rig.read(page * MIB))[0]).toBe(page);
    expect(rig.engine.status().alarms).toEqual([
      { kind: 'cache_failed', message: expect.stringContaining('EIO: read is broken') },
    ]);
    await rig.flush();
    await rig.wait(2000);
    rig.ssd.operations.length = 0;
    for (let page = 0; page < 100; page++) expect((await rig.read(page * MIB))[0]).toBe(page);
    await rig.wait(100);
    expect([rig.ssd.operations, rig.status().checksumErrors]).toEqual([[], 0]);
  }));

test('read errors that are hours apart do not add up', () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    for (let round = 0; round < 2; round++) {
      for (let page = 0; page < 10; page++) await rig.write(page * MIB, page);
      rig.ssd.failing.add('read');
      for (let page = 0; page < 10; page++) await rig.read(page * MIB);
      rig.ssd.failing.clear();
      await rig.wait(3_600_000);
    }
    expect(rig.alarms()).toEqual([]);
  }));

test('a lost write says whether the SSD failed the read or the checksum', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    rig.ssd.failing.add('read');
    await expect(rig.read(0)).rejects.toThrow(/lost the write at byte 0 of volume0: read is broken/);
    rig.ssd.failing.clear();
    await rig.ssd.content.write(0, filled(2, 512));
    await expect(rig.read(0)).rejects.toThrow(/fails its checksum/);
  }));

function flipBitInRam(rig) {
  const { ram } = rig.engine.parts;
  ram.view(ram.find(0))[BLOCK - 1] ^= 1;
}

test.each(['write-back', 'write-through'])('in %s, a RAM frame that has changed is not merged into a write', (mode) =>
  withEngine({ memoryBytes: MIB, settings: { mode } }, async (rig) => {
    await rig.write(0, 1);
    await rig.read(0);
    flipBitInRam(rig);
    await rig.write(0, 2, 512);
    const expected = filled(1).fill(2, 0, 512);
    expect(await rig.read(0)).toEqual(expected);
    await rig.flush();
    await rig.restart();
    expect(await rig.read(0)).toEqual(expected);
  }),
);

test('a RAM frame that has changed is not admitted to the SSD', () => {
  let admits = false;
  const createSsdPolicy = ({ entries }) => Object.assign(new Lru(entries), { admit: () => admits });
  return withEngine({ memoryBytes: MIB, createSsdPolicy }, async (rig) => {
    await rig.disk.content.write(0, filled(1));
    await rig.read(0);
    flipBitInRam(rig);
    admits = true;
    await rig.read(0);
    await rig.wait(2000);
    expect(rig.status().cachedBlocks).toBe(PAGE / BLOCK - 1);
    expect(await rig.read(0)).toEqual(filled(1));
  });
});
