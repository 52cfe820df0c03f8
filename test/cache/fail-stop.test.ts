import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { onPanic } from '../../src/base/assert.js';
import { KIB, MIB } from '../../src/base/units.js';
import { BlockTable } from '../../src/cache/table/block-table.js';
import { DIRTY } from '../../src/mapping/columns.js';
import { Lru } from '../../src/policies/lru.js';
import { filled, PAGE, withEngine } from './rig.js';

let panics = [];
beforeEach(() => {
  panics = [];
  onPanic((error) => panics.push(error.message));
});
afterEach(() => {
  vi.restoreAllMocks();
  onPanic(() => {});
});

const fail = () => {
  throw new TypeError('a bug');
};

test.each([
  ['a read', (rig) => rig.read(0)],
  ['a write', (rig) => rig.write(0, 2)],
  ['a trim', (rig) => rig.engine.volume(0).trim(0, PAGE)],
  ['a drain', (rig) => rig.engine.drain()],
  ['a scrub', (rig) => rig.engine.scrub()],
])('a bug in the engine during %s panics, and is not passed off as an I/O error', (_, act) =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    vi.spyOn(BlockTable.prototype, 'is').mockImplementationOnce(fail);
    await expect(act(rig)).rejects.toThrow(TypeError);
    expect(panics[0]).toBe('a bug');
  }),
);

test('whatever a device throws is an I/O error with that cause, and no panic', () =>
  withEngine({}, async (rig) => {
    const cause = new TypeError('from a driver');
    rig.disk.read = () => Promise.reject(cause);
    await expect(rig.read(0)).rejects.toMatchObject({ code: 'EIO', cause });
    expect(panics).toEqual([]);
  }));

test.each([
  ['dropping a dirty block', ({ space }, entry) => space.drop(entry), /never dropped/],
  ['discarding one without the lock', ({ space }, entry) => space.discard(entry), /cleaning lock/],
  ['calling one clean that was not written back', ({ space }, entry) => space.markClean(entry), /written back/],
  ['dirtying a free entry', ({ table }, entry) => table.change(entry + 100, DIRTY, 0), /legal states/],
])('%s fails an assertion before anything changes', (_, act, message) =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    expect(() => act(rig.engine.parts, rig.engine.parts.table.find(0))).toThrow(message);
    expect(panics).toHaveLength(1);
    expect(await rig.read(0)).toEqual(filled(1));
  }),
);

test('the full check notices two entries in one slot', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    const { slots } = rig.engine.parts.table.columns;
    const own = slots[1];
    slots[1] = slots[0];
    expect(() => rig.engine.checkInvariants()).toThrow(/no more entries than blocks/);
    slots[1] = own;
  }));

/** An LRU policy whose `method` misbehaves from its tenth call on. */
function faultyLru(entries, method, misbehave) {
  const policy = new Lru(entries);
  const sound = policy[method]?.bind(policy);
  let calls = 0;
  policy[method] = (...args) => (++calls < 10 ? sound?.(...args) : misbehave());
  return policy;
}

const ssdPolicy = (method, misbehave = fail) => ({
  createSsdPolicy: ({ entries }) => faultyLru(entries, method, misbehave),
});
const ramPolicy = (method, misbehave = fail) => ({ createRamPolicy: (frames) => faultyLru(frames, method, misbehave) });

test.each([
  ...['observe', 'hit', 'miss', 'admit', 'insert', 'evict', 'remove', 'fetchAround'].map((method) => [
    `an SSD policy that throws in ${method}`,
    ssdPolicy(method),
    /SSD policy/,
  ]),
  ['an SSD policy that evicts what it does not hold', ssdPolicy('evict', () => 1e6), /SSD policy/],
  ['an SSD policy that prefetches nonsense', ssdPolicy('fetchAround', () => ({ key: NaN, blocks: 1 })), /SSD policy/],
  ...['insert', 'hit', 'moved', 'evict', 'remove'].map((method) => [
    `a RAM policy that throws in ${method}`,
    ramPolicy(method),
    /RAM policy/,
  ]),
  ['a RAM policy that evicts nothing', ramPolicy('evict', () => -1), /RAM policy/],
  ['a hint table that throws', { hints: fail }, /hint table/],
  ['a page map that throws', { pages: { at: fail } }, /map of database pages/],
  ['a predictor that throws', { morePredictors: () => [{ onMiss: fail }] }, /prefetcher/],
  [
    'a prediction that throws',
    { morePredictors: () => [{ onMiss: () => ({ source: 'index', more: async () => fail() }) }] },
    /"index"/,
  ],
])('%s is switched off with an alarm, and the cache goes on', (_, options, message) =>
  withEngine({ cacheBytes: MIB, memoryBytes: 128 * KIB, ...options }, async (rig) => {
    const offsetOf = (page) => ((page * 37) % 400) * 64 * KIB;
    for (let page = 0; page < 400; page++) {
      if (page % 2 === 0) await rig.write(offsetOf(page), page % 251);
      for (let again = 0; again < 2; again++) await rig.read(offsetOf(page));
      if (page % 10 === 1) await rig.wait(5).then(() => rig.engine.volume(0).trim(offsetOf(page), PAGE));
    }
    for (let page = 0; page < 400; page += 2) {
      expect((await rig.read(offsetOf(page))).equals(filled(page % 251))).toBe(true);
    }
    expect(rig.engine.status().alarms).toEqual([
      { kind: 'component_disabled', message: expect.stringMatching(message) },
    ]);
    expect(rig.status().evictedBlocks).toBeGreaterThan(200);
    expect(panics).toEqual([]);
  }),
);

test('a listener that throws is removed, and fails neither the request nor the other listeners', () =>
  withEngine({}, async (rig) => {
    const [faulty, sound] = [vi.fn(fail), vi.fn()];
    for (const listener of [faulty, sound]) rig.engine.onRequest(listener);
    await rig.write(0, 1);
    expect(await rig.read(0)).toEqual(filled(1));
    expect([faulty.mock.calls.length, sound.mock.calls.length]).toEqual([1, 2]);
    expect(rig.alarms()).toEqual(['component_disabled']);
  }));
