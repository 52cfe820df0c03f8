import { expect, test, vi } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { filled, PAGE, withEngine } from './rig.js';

const { signal } = new AbortController();
const pageAt = (offsetBytes) => ({ offsetBytes, lengthBytes: PAGE });

/** The first four pages, and whether each was settled. */
async function inspect(rig, copy) {
  let pages = [];
  await rig.engine.inspect(0).read({ offsetBytes: 0, lengthBytes: 4 * PAGE }, copy, signal, (bytes, isSettled) => {
    pages = [0, 1, 2, 3].map((page) => (isSettled(pageAt(page * PAGE)) ? bytes[page * PAGE + 600] : 'unsettled'));
  });
  return pages;
}

/** Page 0 is clean in the cache, and rotten on the volume. */
async function rot(rig) {
  await rig.write(0, 7);
  await rig.engine.drain();
  await rig.disk.content.write(512, filled(99, 512));
}

test("it reads the volume's own copy or the newest, and leaves the cache and the costs as they are", () =>
  withEngine({ memoryBytes: MIB }, async (rig) => {
    await rot(rig);
    await rig.write(PAGE + 512, 8, 512);
    const before = { ...rig.status(), device: 0, oldestDirtyAgeMs: 0 };
    expect(await inspect(rig, 'volume')).toEqual([99, 'unsettled', 0, 0]);
    expect(await inspect(rig, 'newest')).toEqual([7, 8, 0, 0]);
    expect({ ...rig.status(), device: 0, oldestDirtyAgeMs: 0 }).toEqual(before);
    expect(rig.engine.status().ramBlocks).toBe(0);
  }));

test('a page that is written during the read is unsettled, whether or not that write has ended', () =>
  withEngine({}, async (rig) => {
    await rig.read(512 * MIB);
    await rig.wait(1000);
    const inspected = inspect(rig, 'volume');
    await rig.wait(1);
    await rig.write(2 * PAGE, 5);
    rig.engine.configure({ ...rig.settings, mode: 'pass-through' });
    await rig.write(3 * PAGE, 5);
    expect(await inspected).toEqual([0, 0, 'unsettled', 'unsettled']);
  }));

test('repair rewrites and syncs a page from its clean copy', () =>
  withEngine({}, async (rig) => {
    await rot(rig);
    const halves = [4 * KIB, 0].map((offsetBytes) => ({ offsetBytes, lengthBytes: 4 * KIB }));
    expect(await rig.engine.inspect(0).repair(halves, (copy) => filled(7).equals(copy))).toBe('repaired');
    expect(await rig.atHome(0)).toEqual(filled(7));
    expect(rig.disk.operations.findLast(({ name }) => name !== 'read').name).toBe('flush');
  }));

test.each([
  ['cached_copy_bad', () => {}, false],
  ['not_cached', (rig) => rig.engine.discard(0, 'clean'), true],
  ['not_cached', (rig) => rig.ssd.content.writeZeroes(0, rig.ssd.sizeBytes), true],
  ['overtaken', (rig) => rig.write(0, 8), true],
  ['overtaken', (rig) => rig.write(0, 8).then(() => rig.engine.drain()), true],
])('repair writes nothing when the answer is %s (%#)', (answer, meanwhile, isSound) =>
  withEngine({}, async (rig) => {
    await rot(rig);
    await meanwhile(rig);
    const writes = rig.disk.all('write').length;
    expect(await rig.engine.inspect(0).repair([pageAt(0)], () => isSound)).toBe(answer);
    expect(rig.disk.all('write')).toHaveLength(writes);
  }),
);

test('a freeze syncs what a failed repair has left on the volume', () =>
  withEngine({}, async (rig) => {
    await rot(rig);
    const write = rig.disk.write.bind(rig.disk);
    rig.disk.write = (...parameters) => write(...parameters).then(() => Promise.reject(new Error('torn')));
    await expect(rig.engine.inspect(0).repair([pageAt(0)], () => true)).rejects.toThrow(/torn/);
    const whileFrozen = vi.fn(async () => rig.disk.operations.at(-1).name);
    await rig.engine.freeze([0], { limitMs: 1000, whileFrozen });
    expect(whileFrozen).toHaveResolvedWith('flush');
  }));

test('a repair that the volume does not keep fails', () =>
  withEngine({}, async (rig) => {
    await rot(rig);
    rig.disk.write = async () => {};
    await expect(rig.engine.inspect(0).repair([pageAt(0)], () => true)).rejects.toThrow(/did not keep/);
  }));
