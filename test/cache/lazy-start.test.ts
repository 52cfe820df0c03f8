import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { damaged } from '../../src/mapping/consistency.js';
import { segmentOf } from '../../src/mapping/segment.js';
import { filled, withEngine } from './rig.js';

const SEGMENTS = 64;
const SEGMENT_MS = 100;
const PLACES = Array.from({ length: 12 }, (_, index) => index * 20 * MIB);
const segmentAt = (offsetBytes) => segmentOf(offsetBytes / 4096, SEGMENTS);
/** The two that the background load comes to last. */
const [DIRTY_AT, CLEAN_AT] = PLACES.toSorted((one, other) => segmentAt(other) - segmentAt(one));

/** Restarts a cache in which every place holds 1 and is clean, but for one that is dirty and holds 2. */
function whileLoading(body, failingSegment = -1) {
  return withEngine({ segments: SEGMENTS, segmentsBeforeServing: 0 }, async (rig) => {
    await rig.engine.loaded();
    for (const place of PLACES) await rig.write(place, 1);
    await rig.engine.drain();
    await rig.write(DIRTY_AT, 2);
    await rig.flush();
    const readSegment = rig.store.readSegment.bind(rig.store);
    rig.store.readSegment = async (index) => {
      await rig.wait(SEGMENT_MS);
      if (index === rig.failingSegment) throw damaged('a segment fails its checksum');
      return readSegment(index);
    };
    rig.failingSegment = failingSegment;
    await rig.restart();
    await body(rig);
  });
}

test('a request waits for its own segment alone, and is a hit', () =>
  whileLoading(async (rig) => {
    const startMs = rig.clock.nowMs();
    expect(await rig.read(DIRTY_AT)).toEqual(filled(2));
    expect(await rig.read(CLEAN_AT)).toEqual(filled(1));
    expect(rig.clock.nowMs() - startMs).toBeLessThan(3 * SEGMENT_MS);
    expect(rig.status().ssdHits).toBe(2);
    expect(rig.engine.status().loadedShare).toBeLessThan(0.5);
    await rig.engine.loaded();
    expect(rig.engine.status()).toMatchObject({ loadedShare: 1, cachedBlocks: 2 * PLACES.length, dirtyBlocks: 2 });
  }));

test('a write meanwhile beats the cached copy, clean or dirty, across a further crash', () =>
  whileLoading(async (rig) => {
    await Promise.all([rig.write(DIRTY_AT, 3), rig.write(CLEAN_AT, 4)]);
    expect(rig.engine.status().loadedShare).toBeLessThan(1);
    await rig.restart();
    expect([await rig.read(DIRTY_AT), await rig.read(CLEAN_AT)]).toEqual([filled(3), filled(4)]);
  }));

test('a drain meanwhile finds the dirty blocks that are not loaded yet', () =>
  whileLoading(async (rig) => {
    await rig.engine.drain();
    expect(await rig.atHome(DIRTY_AT)).toEqual(filled(2));
  }));

test('a stop does not wait for the rest', () =>
  whileLoading(async (rig) => {
    const startMs = rig.clock.nowMs();
    await rig.engine.close();
    expect(rig.clock.nowMs() - startMs).toBeLessThan(3 * SEGMENT_MS);
  }));

test('damage that is found late fails the blocks that it hides, raises an alarm and stops a drain', () =>
  whileLoading(async (rig) => {
    await expect(rig.read(DIRTY_AT)).rejects.toMatchObject({ code: 'EIO' });
    await expect(rig.write(DIRTY_AT, 3)).rejects.toMatchObject({ code: 'EIO' });
    await expect(rig.engine.drain()).rejects.toThrow('The mapping is damaged');
    expect(rig.alarms()).toEqual(['mapping_failed']);
    expect(await rig.read(CLEAN_AT)).toEqual(filled(1));
  }, segmentAt(DIRTY_AT)));

test('a segment that can be read after all ends the alarm, and caching goes on', () =>
  whileLoading(async (rig) => {
    await expect(rig.engine.loaded()).rejects.toThrow('The mapping is damaged');
    rig.failingSegment = -1;
    await rig.wait(11_000);
    expect(rig.engine.status()).toMatchObject({ loadedShare: 1, alarms: [], dirtyBlocks: 2 });
    expect(await rig.read(DIRTY_AT)).toEqual(filled(2));
    await rig.write(MIB, 5);
    expect(rig.engine.status().dirtyBlocks).toBe(4);
  }, segmentAt(DIRTY_AT)));

test('a changed volume is noticed meanwhile, though none of its clean blocks is loaded yet', () =>
  whileLoading(async (rig) => {
    for (const place of PLACES) await rig.disk.content.write(place, filled(9));
    expect(await rig.engine.matchesVolume(0, 16)).toBe(false);
  }));

test('a volume is not taken for unchanged because its part of the mapping could not be read', () =>
  whileLoading(async (rig) => {
    await expect(rig.engine.matchesVolume(0, 16)).rejects.toThrow('The mapping is damaged');
  }, segmentAt(0)));
