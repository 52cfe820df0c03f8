import { expect, test } from 'vitest';
import { IoError } from '../../src/base/errors.js';
import { KIB, MIB } from '../../src/base/units.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { MARK_CLEAN } from '../../src/mapping/records.js';
import { filled, PAGE, withEngine } from './rig.js';

const BLOCK = 4 * KIB;

/** Damages the first block of the SSD's latest write. */
function damageLatest(rig) {
  return rig.ssd.content.write(rig.ssd.all('write').at(-1).offsetBytes, filled(0xba, 512));
}

test('a bad clean block is fetched again', () =>
  withEngine({ settings: { mode: 'write-through' } }, async (rig) => {
    await rig.write(0, 4);
    await damageLatest(rig);
    expect(await rig.read(0)).toEqual(filled(4));
    expect(rig.status().checksumErrors).toBe(1);
    expect(rig.alarms()).toEqual([]);
  }));

test('a bad dirty block alone is EIO, also after a kill, until it is given up', () =>
  withEngine({}, async (rig) => {
    await rig.write(MIB, 4);
    await rig.flush();
    await damageLatest(rig);
    await rig.restart();
    await expect(rig.read(MIB)).rejects.toMatchObject({ code: 'EIO' });
    expect(await rig.read(MIB + BLOCK, BLOCK)).toEqual(filled(4, BLOCK));
    expect(rig.alarms()).toEqual(['data_lost']);
    await expect(rig.engine.drain()).rejects.toThrow('4 KiB dirty, which the cache cannot read back');
    expect(await rig.engine.ranges(0, 'lost')).toEqual([{ offsetBytes: MIB, lengthBytes: BLOCK }]);
    expect(await rig.engine.discard(0, 'lost')).toBe(1);
    expect(await rig.read(MIB)).toEqual(filled(4).fill(0, 0, BLOCK));
    expect(rig.alarms()).toEqual([]);
  }));

test('rewriting a lost block mends it', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 4);
    await damageLatest(rig);
    expect(await rig.engine.scrub()).toEqual({ checkedBlocks: 2, droppedBlocks: 0, lostBlocks: 1 });
    await expect(rig.write(0, 5, 512)).rejects.toMatchObject({ code: 'EIO' });
    await rig.write(0, 5);
    expect(await rig.read(0)).toEqual(filled(5));
    expect(rig.alarms()).toEqual([]);
  }));

test('with nothing dirty, a dead SSD costs no request', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    await rig.engine.drain();
    rig.ssd.failing = new Set(['read', 'write', 'flush']);
    expect(await rig.read(0)).toEqual(filled(1));
    await rig.write(512, 2);
    await rig.flush();
    expect(await rig.atHome(512)).toEqual(filled(2));
    expect(rig.alarms()).toEqual(['cache_failed']);
  }));

test('after a failed flush of the SSD, FLUSH succeeds only once the data is home', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    rig.ssd.failing.add('flush');
    rig.disk.failing.add('write');
    await expect(rig.flush()).rejects.toMatchObject({ code: 'EIO' });
    rig.ssd.failing.clear();
    await expect(rig.flush()).rejects.toMatchObject({ code: 'EIO' });
    rig.disk.failing.clear();
    await rig.flush();
    expect(await rig.atHome(0)).toEqual(filled(1));
  }));

test('a failed sync of the volume is never retried into success', () =>
  withEngine({ settings: { mode: 'write-through' } }, async (rig) => {
    await rig.write(0, 1);
    rig.disk.failing.add('flush');
    await expect(rig.flush()).rejects.toThrow();
    rig.disk.failing.clear();
    await expect(rig.flush()).rejects.toThrow('may have lost writes');
    expect(rig.alarms()).toEqual(['volume_failed']);
  }));

test('a failing volume keeps its blocks dirty while another carries on', () =>
  withEngine({ models: [DEFAULT_HDD, DEFAULT_HDD] }, async (rig) => {
    rig.disk.failing.add('write');
    const fillCache = async () => {
      for (let page = 0; page < 2000; page++) await rig.write(page * 2 * PAGE, 1);
    };
    await expect(fillCache()).rejects.toThrow('write is broken');
    const { dirtyBlocks } = rig.status(0);
    await rig.write(0, 2, PAGE, 1);
    await rig.flush(1);
    await expect(rig.engine.drain()).rejects.toThrow(/^Volume volume0 still has .* dirty: write is broken/);
    expect(rig.status(0).dirtyBlocks).toBe(dirtyBlocks);
    expect(await rig.atHome(0, PAGE, 1)).toEqual(filled(2));
    rig.disk.failing.clear();
    await rig.engine.drain();
    expect(await rig.atHome(0)).toEqual(filled(1));
  }));

test('while the mapping cannot grow, writes still reach the volume or fail, and none is lost', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    const mend = rig.fillStateDisk();
    await expect(rig.write(MIB, 2)).rejects.toMatchObject({ code: 'ENOSPC' });
    await rig.write(2 * MIB, 3);
    expect(await rig.atHome(2 * MIB)).toEqual(filled(3));
    expect(await rig.read(0)).toEqual(filled(1));
    expect(rig.alarms()).toEqual(['mapping_failed']);
    mend();
    await rig.wait(2000);
    expect(rig.alarms()).toEqual([]);
    await rig.restart();
    expect(await rig.read(0)).toEqual(filled(1));
  }));

test('the dirty blocks of an absent volume wait for it, and its clean ones are dropped', () =>
  withEngine({ models: [DEFAULT_HDD, DEFAULT_HDD] }, async (rig) => {
    await rig.read(MIB, PAGE, 1);
    await rig.write(0, 6, PAGE, 1);
    await rig.engine.close();
    await rig.restart([0]);
    expect(rig.engine.status()).toMatchObject({ cachedBlocks: 2, absentDirtyBlocks: new Map([[1, 2]]) });
    await rig.engine.close();
    await rig.restart();
    expect(await rig.read(0, PAGE, 1)).toEqual(filled(6));
  }));

test('clean blocks tell whether a volume has been changed', () =>
  withEngine({}, async (rig) => {
    await rig.engine.warm(0, { offsetBytes: 0, lengthBytes: MIB });
    expect(await rig.engine.matchesVolume(0, 8)).toBe(true);
    await rig.disk.content.write(0, filled(1, MIB));
    expect(await rig.engine.matchesVolume(0, 8)).toBe(false);
  }));

test('a hung volume holds up no write to another', () =>
  withEngine({ models: [DEFAULT_HDD, DEFAULT_HDD], settings: { mode: 'write-through' } }, async (rig) => {
    await rig.engine.warm(1, { offsetBytes: 0, lengthBytes: 20 * MIB });
    rig.disk.write = () => new Promise(() => {});
    for (let piece = 0; piece < 6; piece++) void rig.write(piece * MIB, 1, MIB);
    await rig.wait(100);
    expect(await Promise.race([rig.write(0, 2, PAGE, 1).then(() => 'done'), rig.wait(5000)])).toBe('done');
  }));

test('a stop takes home what a failed flush of the SSD left in doubt', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    rig.ssd.failing.add('flush');
    await rig.engine.close();
    expect(await rig.atHome(0)).toEqual(filled(1));
  }));

test('a FLUSH that had to take blocks home also syncs the record of that', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    rig.ssd.failing.add('flush');
    await rig.flush();
    // Only what is synced reaches the store.
    expect(rig.store.batches.at(-1).records.at(-9)).toBe(MARK_CLEAN);
  }));

test('a stop fails over writes that the start left in doubt, unless no client was given the volume', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    rig.ssd.failing = new Set(['read', 'write', 'flush']);
    await rig.restart();
    await expect(rig.engine.close()).resolves.toBeUndefined();
    await rig.restart();
    rig.engine.volume(0);
    await expect(rig.engine.close()).rejects.toThrow('cannot read back 2 dirty blocks');
  }));

/** Makes writes that touch the range fail, until the returned function is called. */
function breakSectors(rig, startBytes, lengthBytes) {
  const { write } = rig.disk;
  rig.disk.write = async (offsetBytes, data) => {
    if (offsetBytes >= startBytes + lengthBytes || offsetBytes + data.length <= startBytes)
      return write(offsetBytes, data);
    throw new IoError('EIO', 'a medium error');
  };
  return () => {
    rig.disk.write = write;
  };
}

test.each([
  [512, BLOCK],
  [200 * BLOCK, 200 * BLOCK],
])('%i unwritable bytes keep only their own blocks dirty, and those are named', (badBytes, dirtyBytes) =>
  withEngine({}, async (rig) => {
    const mend = breakSectors(rig, MIB + 5 * BLOCK, badBytes);
    await rig.write(MIB, 7, MIB);
    await expect(rig.engine.drain()).rejects.toThrow(
      /dirty: .*a medium error; it refuses the blocks? at bytes? 1069056/,
    );
    expect(await rig.engine.ranges(0, 'dirty')).toEqual([{ offsetBytes: MIB + 5 * BLOCK, lengthBytes: dirtyBytes }]);
    expect(await rig.atHome(2 * MIB - PAGE)).toEqual(filled(7));
    expect(filled(7, MIB).equals(await rig.read(MIB, MIB))).toBe(true);
    mend();
    await rig.wait(3000);
    expect(rig.status().dirtyBlocks).toBeLessThanOrEqual(Math.max(0, dirtyBytes / BLOCK - 1));
    await rig.engine.drain();
    expect(filled(7, MIB).equals(await rig.atHome(MIB, MIB))).toBe(true);
  }),
);

test('an unwritable block delays no other cleaning, and its alarm lasts', () =>
  withEngine({ settings: { maxDirtyAgeMs: 2000 } }, async (rig) => {
    breakSectors(rig, 0, 512);
    await rig.write(0, 1, BLOCK);
    await rig.wait(1_000_000);
    expect(rig.engine.status().alarms).toMatchObject([{ message: expect.stringContaining('the block at byte 0') }]);
    await rig.write(100 * MIB, 2);
    await rig.wait(2000);
    expect(await rig.atHome(100 * MIB)).toEqual(filled(2));
    expect(rig.status().dirtyBlocks).toBe(1);
  }));
