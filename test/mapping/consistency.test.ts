import { expect, test } from 'vitest';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { blockKey } from '../../src/base/io/block-key.js';
import { silentLog } from '../../src/base/log.js';
import { Random } from '../../src/base/random.js';
import { DEFAULT_SETTINGS } from '../../src/cache/core/settings.js';
import { openEngine } from '../../src/cache/engine.js';
import { Columns, DIRTY, MAPPED } from '../../src/mapping/columns.js';
import { MemoryStore } from '../../src/mapping/memory-store.js';
import { RecordWriter } from '../../src/mapping/records.js';
import { packedShape } from '../../src/mapping/shape.js';
import { RAM_POLICIES, SSD_POLICIES } from '../../src/policies/registry.js';

const geometry = { blockBytes: 4096, slots: 10_000, dataOffsetBytes: 0 };
const VOLUME_IDS = [0, 1, 255];
const device = { sizeBytes: 2 ** 52, read: async () => {}, write: async () => {}, flush: async () => {} };

/** A full mapping, of long and short runs scattered over three large volumes. */
function soundColumns() {
  const random = new Random(1);
  const columns = new Columns(geometry.slots, geometry.blockBytes);
  for (let entry = 0; entry < geometry.slots; ) {
    const firstKey = blockKey(random.pick(VOLUME_IDS), random.below(2 ** 26) * geometry.slots);
    const state = random.pick([MAPPED, MAPPED | DIRTY]);
    for (const end = Math.min(entry + random.pick([1, 2, 16, 70]), geometry.slots); entry < end; entry++) {
      columns.keys[entry] = firstKey + entry;
      columns.slots[entry] = (entry + 100) % geometry.slots;
      columns.states[entry] = state;
    }
  }
  return columns;
}

function storeOf(columns, batch = {}) {
  const store = new MemoryStore(geometry);
  store.checkpoint[0] = columns.encode(geometry.slots);
  Object.assign(store.batches[0], batch);
  return store;
}

function open(store) {
  return openEngine({
    clock: new VirtualClock(),
    log: silentLog,
    geometry,
    cacheDevice: device,
    store,
    volumes: VOLUME_IDS.map((id) => ({ id, name: `volume${id}`, device })),
    settings: DEFAULT_SETTINGS,
    memoryBytes: 0,
    createSsdPolicy: SSD_POLICIES.lru,
    createRamPolicy: RAM_POLICIES.gd2l,
    checksum: () => 0,
  });
}

function expectRefusal(store, reason) {
  return expect(open(store).then(() => 'opened')).rejects.toThrow(new RegExp(`is damaged: .*${reason}`));
}

test('a sound mapping passes, with the blocks of a pack in one slot', async () => {
  const columns = soundColumns();
  columns.slots[5] = columns.slots[6];
  columns.shapes.set([packedShape(1, 2, 0), packedShape(1, 2, 1)], 5);
  expect((await open(storeOf(columns))).status()).toMatchObject({
    cachedBlocks: geometry.slots,
    storedBytes: (geometry.slots - 1) * 4096,
  });
});

test("a pack that reaches into another's slot is refused", async () => {
  const columns = soundColumns();
  columns.shapes[4] = packedShape(2, 4, 0);
  await expectRefusal(storeOf(columns), 'one slot twice');
});

test.for([
  ['slots', geometry.slots, 'entry for key'],
  ['keys', -1, 'entry for key'],
  ['keys', 0.5, 'entry for key'],
  ['keys', Number.NaN, 'entry for key'],
  ['keys', blockKey(256, 0), 'entry for key'],
  ['shapes', 1, 'entry for key'],
  ['shapes', packedShape(1, 2, 2), 'entry for key'],
  ['shapes', packedShape(2, 4, 0), 'entry for key'],
  ['states', DIRTY, 'entry for key'],
  ['states', MAPPED | 64, 'entry for key'],
])('an entry whose place in %s holds %d is refused', async ([column, value, reason]) => {
  const columns = soundColumns();
  columns[column][7] = value;
  await expectRefusal(storeOf(columns), reason);
});

test.for([
  ['keys', 'one block twice'],
  ['slots', 'one slot twice'],
])('two entries that are the same in %s are refused, whichever they are', async ([column, reason]) => {
  const random = new Random(2);
  for (let round = 0; round < 20; round++) {
    const columns = soundColumns();
    const entry = random.below(geometry.slots);
    columns[column][entry] = columns[column][(entry + 1 + random.below(geometry.slots - 1)) % geometry.slots];
    await expectRefusal(storeOf(columns), reason);
  }
});

test('a contradiction that only the journal brings about is refused', async () => {
  const [changed, writer] = [soundColumns(), new RecordWriter()];
  changed.slots[7] = 0;
  writer.set(changed, 7);
  await expectRefusal(storeOf(soundColumns(), { records: writer.take() }), 'one slot twice');
});

test.for([
  ['vouches for itself', { trustedSequence: 1 }],
  ['has a record of no known type', { records: Uint8Array.of(9, 0, 0, 0, 0, 0, 0, 0, 0) }],
  ['names a slot past the end', { records: new Uint8Array(19).fill(2, 0, 1).fill(1, 11, 12) }],
  ['ends inside a short record', { records: Uint8Array.of(3, 7) }],
  ['ends inside a long record', { records: new Uint8Array(12).fill(2, 0, 1) }],
])('a batch that %s is refused', ([, batch]) => expectRefusal(storeOf(soundColumns(), batch), 'journal batch 1'));

test('a segment of the wrong length is refused', () =>
  expectRefusal(storeOf({ encode: (count) => soundColumns().encode(count).subarray(0, 100_000) }), 'segment 0'));
