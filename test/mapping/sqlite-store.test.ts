import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'better-sqlite3';
import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { checkpointSteps } from '../../src/mapping/checkpoint.js';
import { Columns, DIRTY, MAPPED } from '../../src/mapping/columns.js';
import { MappingDatabase } from '../../src/mapping/database.js';
import { applyRecords, DROP, MARK_CLEAN, RecordWriter } from '../../src/mapping/records.js';
import { SqliteStore } from '../../src/mapping/sqlite-store.js';
import { scratchFolder } from '../support/tools.js';

const geometry = { blockBytes: 8192, slots: 40_000, dataOffsetBytes: 131_072 };

function newMapping() {
  const path = join(scratchFolder(), 'mapping.db');
  SqliteStore.create(path, geometry, { id: "it's; DROP TABLE" });
  return path;
}

/** Random changes, made to `columns` and returned as batches 2 and up. */
function changeAtRandom(columns, batches) {
  const random = new Random(1);
  const writer = new RecordWriter();
  return Array.from({ length: batches }, (_, index) => {
    for (let change = 0; change < 20; change++) {
      const entry = random.below(400) * 100;
      const type = random.pick([DROP, MARK_CLEAN, 'set', 'set']);
      if (type === 'set') {
        columns.states[entry] = random.pick([MAPPED, MAPPED | DIRTY]);
        columns.keys[entry] = 2 ** 47 + random.below(2 ** 32);
        columns.slots[entry] = random.below(geometry.slots);
        columns.checksums[entry] = random.below(2 ** 32);
        columns.setGaps(entry, BigInt(random.below(2 ** 16)));
        writer.set(columns, entry);
      } else {
        columns.states[entry] &= type === DROP ? 0 : MAPPED;
        writer.short(type, entry);
      }
    }
    return { sequence: index + 2, trustedSequence: index + 1, records: writer.take() };
  });
}

function mappedEntries(columns) {
  const entries = [...columns.states.keys()].filter((entry) => columns.states[entry] !== 0);
  return entries.map((at) => [
    at,
    columns.states[at],
    columns.keys[at],
    columns.slots[at],
    columns.checksums[at],
    columns.gapsOf(at),
  ]);
}

async function loadAll(path) {
  const store = await SqliteStore.open(path);
  const columns = new Columns(geometry.slots, geometry.blockBytes);
  let batches = 0;
  try {
    await store.load({
      segment: (index, bytes) => columns.loadSegment(index, bytes),
      batch(batch) {
        batches++;
        applyRecords(columns, batch.records);
      },
    });
  } finally {
    await store.close();
  }
  return { entries: mappedEntries(columns), batches };
}

/** A mapping with both segments and a journal. */
function usedMapping() {
  const path = newMapping();
  const database = MappingDatabase.open(path);
  database.writeBatchesAtomically(changeAtRandom(new Columns(geometry.slots, geometry.blockBytes), 20));
  for (const _ of checkpointSteps(database, 10));
  database.close();
  return path;
}

test('the journal is checkpointed as it grows, and loads to the same mapping', async () => {
  const path = newMapping();
  const expected = new Columns(geometry.slots, geometry.blockBytes);
  const store = await SqliteStore.open(path);
  for (const batch of changeAtRandom(expected, 20_000)) await store.append(batch);
  await store.sync();
  expect(store.durableSequence).toBe(20_001);
  await store.close();
  const loaded = await loadAll(path);
  expect(loaded.entries).toEqual(mappedEntries(expected));
  expect(loaded.batches).toBeLessThan(15_000);
});

test('a checkpoint cut short at any step loses nothing', async () => {
  const path = newMapping();
  const expected = new Columns(geometry.slots, geometry.blockBytes);
  const database = MappingDatabase.open(path);
  database.writeBatchesAtomically(changeAtRandom(expected, 300));
  const copies = [];
  for (const _ of checkpointSteps(database, 290)) {
    const copy = `${path}.${copies.length}`;
    for (const suffix of ['', '-wal']) copyFileSync(path + suffix, copy + suffix);
    copies.push(copy);
  }
  database.close();
  expect(copies.length).toBeGreaterThan(5);
  for (const copy of copies) expect((await loadAll(copy)).entries).toEqual(mappedEntries(expected));
});

test('metadata is kept as text', async () => {
  const path = newMapping();
  let store = await SqliteStore.open(path);
  await store.setMetadata('name', 'é"\n');
  await store.setMetadata('gone', 'x');
  await store.setMetadata('gone', undefined);
  await store.close();
  store = await SqliteStore.open(path);
  expect(['id', 'name', 'gone'].map((key) => store.metadata(key))).toEqual(["it's; DROP TABLE", 'é"\n', undefined]);
  expect(store.geometry).toEqual(geometry);
  await store.close();
});

test.each([
  'DELETE FROM segments WHERE number = 1',
  "UPDATE segments SET entries = x'' WHERE number = 0",
  'DELETE FROM journal WHERE sequence = 15',
  'DELETE FROM journal WHERE sequence = 11',
  'DELETE FROM journal',
  'UPDATE journal SET trusted_sequence = 3 WHERE sequence = 12',
  'UPDATE journal SET records = zeroblob(length(records)) WHERE sequence = 12',
  'UPDATE shape SET checkpoint_sequence = 14',
  "UPDATE metadata SET value = 'other'",
  'DROP TABLE journal',
])('a mapping is refused as damaged after: %s', async (sql) => {
  const path = usedMapping();
  new Database(path).exec(sql).close();
  await expect(loadAll(path)).rejects.toThrow(/mapping .* is damaged/);
});

test.each([
  ['empty', () => ''],
  ['something else', () => 'text '.repeat(2000)],
  ['cut short', (bytes) => bytes.subarray(0, bytes.length / 2)],
])('a mapping file that is %s is refused', async (_, spoil) => {
  const path = usedMapping();
  writeFileSync(path, spoil(readFileSync(path)));
  await expect(loadAll(path)).rejects.toThrow(/mapping .* is damaged/);
});

test('a newer format and a mapping in use are refused by name', async () => {
  const path = newMapping();
  const store = await SqliteStore.open(path);
  await expect(SqliteStore.open(path)).rejects.toThrow('in use by another process');
  await store.close();
  new Database(path).exec('PRAGMA user_version = 2').close();
  await expect(SqliteStore.open(path)).rejects.toThrow('format version 2, and this release reads up to version 1');
});
