import { randomBytes } from 'node:crypto';
import { beforeEach, expect, test } from 'vitest';
import { ZstdCodec } from '../../src/base/compression/zstd-codec.js';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { inlineCodec, needsCodec } from '../support/codec.js';
import { rowBytes } from '../support/pages.js';
import { filled, PAGE, withEngine } from './rig.js';

beforeEach(needsCodec);

const CACHE_BYTES = 2 * MIB;
const ROWS = rowBytes(64 * PAGE);
const rowsAt = (page, bytes = PAGE) => ROWS.subarray((page % 32) * PAGE, (page % 32) * PAGE + bytes);
const withCompression = (options, body) =>
  withEngine({ cacheBytes: CACHE_BYTES, codec: inlineCodec(), ...options }, body);
const put = (rig, offsetBytes, data) => rig.engine.volume(0).write(offsetBytes, data);

function ratioOf(rig) {
  const { cachedBlocks, blockBytes, storedBytes } = rig.engine.status();
  return (cachedBlocks * blockBytes) / storedBytes;
}

test.each([
  [4 * KIB, 8 * KIB],
  [4 * KIB, 16 * KIB],
  [8 * KIB, 8 * KIB],
  [16 * KIB, 16 * KIB],
])('with blocks of %i and pages of %i bytes it holds twice its size, through a kill and a drain', (blockBytes, bytes) =>
  withCompression({ blockBytes, settings: { mode: 'write-through' } }, async (rig) => {
    const pages = Math.floor((1.7 * CACHE_BYTES) / bytes);
    for (let page = 0; page < pages; page++) await put(rig, page * 3 * bytes, rowsAt(page, bytes));
    await rig.flush();
    expect(ratioOf(rig)).toBe(2);
    expect(rig.ssd.usage.writtenBytes).toBe((pages * bytes) / 2);
    await rig.restart();
    for (let page = pages - 1; page >= 0; page--) {
      expect(rowsAt(page, bytes).equals(await rig.read(page * 3 * bytes, bytes))).toBe(true);
    }
    expect(rig.status().readMisses).toBe(0);
    expect(await rig.engine.matchesVolume(0, 8)).toBe(true);
    await rig.disk.content.write(0, filled(1, 4 * MIB));
    expect(await rig.engine.matchesVolume(0, 8)).toBe(false);
  }),
);

test('part of a pack can be read and rewritten, and the volume gets plain data', () =>
  withCompression({}, async (rig) => {
    const expected = Buffer.from(rowsAt(0, 16 * KIB));
    await put(rig, 0, expected);
    expect(await rig.read(5 * KIB, 512)).toEqual(expected.subarray(5 * KIB, 5 * KIB + 512));
    await put(rig, 9 * KIB, expected.fill(9, 9 * KIB, 10 * KIB).subarray(9 * KIB, 10 * KIB));
    expect(expected.equals(await rig.read(0, 16 * KIB))).toBe(true);
    await rig.engine.drain();
    expect(expected.equals(await rig.atHome(0, 16 * KIB))).toBe(true);
  }));

test('zeroes take no room, up to a bound on their number, and noise is stored as it is', () =>
  withCompression({}, async (rig) => {
    await rig.write(0, 0);
    expect(rig.engine.status()).toMatchObject({ dirtyBlocks: 2, storedBytes: 0, cacheDevice: { writes: 0 } });
    const noise = randomBytes(PAGE);
    await put(rig, MIB, noise);
    const stored = Buffer.alloc(PAGE);
    await rig.ssd.content.read(rig.ssd.all('write')[0].offsetBytes, stored);
    expect(stored.equals(noise)).toBe(true);
    await rig.engine.warm(0, { offsetBytes: 8 * MIB, lengthBytes: 20 * MIB });
    const { cachedBlocks, capacityBlocks } = rig.engine.status();
    expect(cachedBlocks / capacityBlocks).toBeCloseTo(2.7, 1);
  }));

test.each([4 * KIB, 16 * KIB])(
  'a full cache with blocks of %i bytes absorbs writes that stop compressing',
  (blockBytes) =>
    withCompression({ blockBytes }, async (rig) => {
      const [random, bytes, noise, contents] = [new Random(1), 16 * KIB, randomBytes(16 * KIB), new Map()];
      let waitedForVolume = 0;
      rig.engine.onRequest(({ operation, tier }) => (waitedForVolume += operation === 'write' && tier === 'volume'));
      for (let write = 0; write < 1200; write++) {
        const page = random.below(400);
        contents.set(page, write < 600 ? rowsAt(write, bytes) : noise);
        await put(rig, page * 2 * bytes, contents.get(page));
        await rig.wait(20);
        if (write === 599) expect(ratioOf(rig)).toBe(2);
      }
      expect(ratioOf(rig)).toBeLessThan(1.05);
      expect(waitedForVolume).toBeLessThan(12);
      await rig.engine.drain();
      for (const [page, data] of contents) expect(data.equals(await rig.atHome(page * 2 * bytes, bytes))).toBe(true);
    }),
);

test('a corrupt pack is a checksum error: fetched again if clean, EIO if dirty', () =>
  withCompression({}, async (rig) => {
    await put(rig, 0, rowsAt(0));
    await rig.engine.drain();
    await put(rig, MIB, rowsAt(1));
    await rig.flush();
    for (const { offsetBytes } of rig.ssd.all('write')) await rig.ssd.content.write(offsetBytes + 512, filled(1, 512));
    expect(rowsAt(0).equals(await rig.read(0))).toBe(true);
    await expect(rig.read(MIB)).rejects.toMatchObject({ code: 'EIO' });
    expect(rig.status()).toMatchObject({ checksumErrors: 4, lostBlocks: 2 });
  }));

test('what is compressed stays readable with compression off, and without the native codec', () => {
  const options = { cacheBytes: CACHE_BYTES, codec: inlineCodec() };
  return withEngine(options, async (rig) => {
    await put(rig, 0, rowsAt(0));
    rig.engine.configure({ ...rig.settings, compression: 'off' });
    await put(rig, MIB, rowsAt(1));
    expect(rig.engine.status().storedBytes).toBe(1.5 * PAGE);
    options.codec = new ZstdCodec(undefined);
    await rig.restart();
    await put(rig, 2 * MIB, rowsAt(2));
    expect(rig.engine.status().storedBytes).toBe(2.5 * PAGE);
    await rig.engine.drain();
    for (const page of [0, 1, 2]) expect(rowsAt(page).equals(await rig.atHome(page * MIB))).toBe(true);
  });
});

test('the policy is told what room each block takes', () => {
  const seen = {};
  const createSsdPolicy = (context) => SSD_POLICIES.lru(Object.assign(seen, { context }).context);
  return withCompression({ createSsdPolicy }, async (rig) => {
    const plainCapacity = seen.context.capacity;
    await put(rig, 0, rowsAt(0));
    await put(rig, MIB, randomBytes(PAGE));
    const roomAt = (offsetBytes) => seen.context.roomOf(seen.context.find(offsetBytes / (4 * KIB)));
    expect(roomAt(MIB) / roomAt(0)).toBe(2);
    expect(seen.context.capacity).toBe(plainCapacity + 1);
  });
});

test('more blocks than there are slots can be dirty, each far from the next', () =>
  withCompression({ volumeBytes: 4096 * MIB, settings: { dirtyLimit: 2 } }, async (rig) => {
    // Zeroes take no slot. They do not raise the limit as compressed data would, so it is set above 100%.
    const places = Array.from({ length: 600 }, (_, index) => (index + 2) * 4 * MIB);
    for (const place of places) await rig.write(place, 0, 4 * KIB);
    await rig.restart();
    expect(rig.status().dirtyBlocks).toBe(places.length);
    await rig.engine.drain();
    expect(rig.disk.all('write')).toHaveLength(places.length);
  }));
