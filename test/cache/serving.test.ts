import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { KIB, MIB, TIB } from '../../src/base/units.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { DO_NOT_CACHE, EVICT_NOW, NO_HINT, PINNED, WRITE_BUFFER } from '../../src/policies/hint.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { filled, PAGE, withEngine } from './rig.js';

test('concurrent misses on a block share one read', () =>
  withEngine({}, async (rig) => {
    await rig.disk.content.write(MIB, filled(7));
    const pages = await Promise.all(Array.from({ length: 8 }, () => rig.read(MIB)));
    expect(pages).toEqual(Array(8).fill(filled(7)));
    expect(rig.disk.all('read')).toHaveLength(1);
  }));

test('a read goes from the volume, to RAM, and after a restart to the SSD', () =>
  withEngine({ memoryBytes: MIB }, async (rig) => {
    await rig.read(0);
    await rig.wait(5);
    await rig.read(0);
    expect(rig.status()).toMatchObject({ readMisses: 1, ramHits: 1, ssdHits: 0 });
    await rig.restart();
    await rig.read(0);
    expect(rig.status()).toMatchObject({ readMisses: 0, ssdHits: 1, cachedBlocks: 2, dirtyBlocks: 0 });
  }));

test('a commit of part of a block touches no volume, and the rest of the block is kept', () =>
  withEngine({}, async (rig) => {
    await rig.disk.content.write(0, filled(1));
    rig.disk.operations.length = 0;
    await rig.write(1024, 2, 512);
    await rig.write(1536, 3, 512);
    await rig.flush();
    expect(await rig.read(1024, 1024)).toEqual(Buffer.concat([filled(2, 512), filled(3, 512)]));
    expect(rig.disk.operations).toEqual([]);
    const expected = filled(1).fill(2, 1024, 1536).fill(3, 1536, 2048);
    expect(await rig.read(0)).toEqual(expected);
    await rig.engine.drain();
    expect(await rig.atHome(0)).toEqual(expected);
  }));

test('concurrent flushes share one sync', () =>
  withEngine({}, async (rig) => {
    await Promise.all([0, 1, 2, 3].map((page) => rig.write(page * MIB, 1)));
    const before = rig.ssd.all('flush').length;
    await Promise.all([0, 1, 2, 3].map(() => rig.flush()));
    expect(rig.ssd.all('flush').length - before).toBe(1);
  }));

test.each([
  ['write-back', { cachedBlocks: 2, dirtyBlocks: 2 }, 0],
  ['write-through', { cachedBlocks: 2, dirtyBlocks: 0 }, 9],
  ['write-around', { cachedBlocks: 0, dirtyBlocks: 0 }, 9],
  ['pass-through', { cachedBlocks: 0, dirtyBlocks: 0 }, 9],
])('where a flushed write is after a kill, in %s', (mode, counts, valueAtHome) =>
  withEngine({ settings: { mode } }, async (rig) => {
    await rig.write(0, 9);
    await rig.flush();
    await rig.restart();
    expect(rig.status()).toMatchObject(counts);
    expect(await rig.atHome(0)).toEqual(filled(valueAtHome));
    expect(await rig.read(0)).toEqual(filled(9));
    await rig.wait(5);
    expect(rig.status().cachedBlocks).toBe(mode === 'pass-through' ? 0 : 2);
  }),
);

test.each([4 * KIB, 64 * KIB])('a request larger than the cache works, with blocks of %i bytes', (blockBytes) =>
  withEngine({ blockBytes, volumeBytes: 16 * TIB }, async (rig) => {
    const offsetBytes = 16 * TIB - 32 * MIB - 512;
    const data = Buffer.alloc(32 * MIB, 'seventeen letters');
    await rig.engine.volume(0).write(offsetBytes, data);
    expect((await rig.read(offsetBytes, data.length)).equals(data)).toBe(true);
    await rig.engine.drain();
    expect((await rig.atHome(offsetBytes, data.length)).equals(data)).toBe(true);
  }),
);

test('requests outside the volume or off the sector grid are refused', () =>
  withEngine({ volumeBytes: MIB }, async (rig) => {
    await expect(rig.read(MIB - 512, 1024)).rejects.toMatchObject({ code: 'EINVAL' });
    await expect(rig.write(100, 1, 512)).rejects.toMatchObject({ code: 'EINVAL' });
  }));

test('TRIM frees dirty data without writing it home', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 5, 256 * KIB);
    await rig.engine.volume(0).trim(0, 512 * MIB);
    await rig.engine.drain();
    expect(rig.status().cachedBlocks).toBe(0);
    expect(rig.disk.all('write')).toEqual([]);
  }));

test('interleaved streams are read ahead in large requests and reported as sequential', () => {
  const offers = [];
  const createSsdPolicy = (context) =>
    Object.assign(SSD_POLICIES.lru(context), { admit: (access) => offers.push(access.sequential) < 0 });
  return withEngine({ memoryBytes: 16 * MIB, createSsdPolicy }, async (rig) => {
    const random = new Random(1);
    for (let step = 0; step < 256; step++) {
      for (const base of [0, 100, 200]) await rig.read(base * MIB + step * 64 * KIB, 64 * KIB);
      await rig.read(500 * MIB + random.below(50_000) * PAGE);
    }
    const streamReads = rig.disk.all('read').filter((read) => read.offsetBytes < 500 * MIB);
    expect(streamReads.length).toBeLessThan((3 * 256) / 10);
    expect(offers.filter(Boolean).length).toBeGreaterThan(3 * 240);
    expect(offers.filter((isSequential) => !isSequential).length).toBeGreaterThan(250);
  });
});

test('a policy can have a whole extent fetched in the seek of one miss', () => {
  const fetchAround = ({ key }) => ({ key: key - (key % 64), blocks: 64 });
  const createSsdPolicy = (context) => Object.assign(SSD_POLICIES.lru(context), { fetchAround });
  return withEngine({ createSsdPolicy }, async (rig) => {
    for (const page of [17, 3, 31, 0]) await rig.read(MIB + page * PAGE);
    expect(rig.disk.all('read')).toEqual([{ name: 'read', offsetBytes: MIB, lengthBytes: 256 * KIB }]);
  });
});

test('each volume shows its own measured cost', () =>
  withEngine({ models: [DEFAULT_HDD, { ...DEFAULT_HDD, rotationMs: 80 }] }, async (rig) => {
    const random = new Random(1);
    for (let step = 0; step < 50; step++) for (const id of [0, 1]) await rig.read(random.below(1000) * MIB, PAGE, id);
    for (const id of [0, 1]) {
      expect(rig.status(id).costs.backingReadMs).toBeCloseTo(rig.disks[id].usage.readMs / rig.disks[id].usage.reads, 0);
    }
    expect(rig.status(1).costs.backingReadMs).toBeGreaterThan(3 * rig.status(0).costs.backingReadMs);
  }));

test('pinned blocks outlast any traffic, up to the pin limit, until they are unpinned', () => {
  let priority = PINNED;
  const hints = (_, offsetBytes) => (offsetBytes < 8 * MIB ? { ...NO_HINT, priority } : NO_HINT);
  return withEngine({ hints, settings: { pinLimit: 0.25 } }, async (rig) => {
    const range = { offsetBytes: 0, lengthBytes: 8 * MIB };
    const scan = async () => {
      for (let step = 0; step < 160; step++) await rig.read((100 + step) * MIB, 256 * KIB);
    };
    await rig.engine.warm(0, range);
    expect((await rig.engine.footprint(0, range)).cachedBytes).toBe(8 * MIB);
    await scan();
    expect((await rig.engine.footprint(0, range)).cachedBytes).toBe(3.5 * MIB);
    priority = 0;
    await rig.engine.refreshPins();
    await scan();
    expect((await rig.engine.footprint(0, range)).cachedBytes).toBe(0);
  });
});

test.each([WRITE_BUFFER, DO_NOT_CACHE, EVICT_NOW])(
  'writes of priority %i are absorbed, and leave once clean',
  (priority) =>
    withEngine({ hints: () => ({ ...NO_HINT, priority }) }, async (rig) => {
      await rig.write(0, 1);
      await rig.read(MIB);
      await rig.wait(5);
      expect(rig.status()).toMatchObject({ cachedBlocks: 2, dirtyBlocks: 2 });
      await rig.engine.drain();
      expect(rig.status().cachedBlocks).toBe(0);
    }),
);

test('a full RAM tier takes few copies while they go unread, and still picks up a new hot set', () =>
  withEngine({ memoryBytes: 256 * KIB }, async (rig) => {
    const ramHitsOver = async (firstPage, pages) => {
      const before = rig.status().ramHits;
      for (let page = firstPage; page < firstPage + pages; page++) await rig.read(page * 2 * PAGE);
      return rig.status().ramHits - before;
    };
    await rig.engine.warm(0, { offsetBytes: 0, lengthBytes: 8 * MIB });
    await ramHitsOver(0, 256);
    await ramHitsOver(300, 16);
    expect(await ramHitsOver(300, 16)).toBeLessThan(16);
    await ramHitsOver(300, 16);
    expect(await ramHitsOver(300, 16)).toBe(16);
  }));

test("a log's syncs start with its write, are not repeated by the FLUSH, and stop when flushes do", () =>
  withEngine({}, async (rig) => {
    const syncsAfter = async (step) => {
      const before = rig.ssd.all('flush').length;
      await step;
      await rig.wait(5);
      return rig.ssd.all('flush').length - before;
    };
    const syncs = [];
    for (let commit = 0; commit < 6; commit++) {
      syncs.push([await syncsAfter(rig.write(commit * PAGE, 1)), await syncsAfter(rig.flush())]);
    }
    expect(syncs).toEqual([...Array(4).fill([0, 1]), ...Array(2).fill([1, 0])]);
    const unflushed = [await syncsAfter(rig.write(0, 2)), await syncsAfter(rig.write(0, 3))];
    expect(unflushed).toEqual([1, 0]);
  }));
