import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'better-sqlite3';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Checkpoint } from '../../src/mapping/checkpoint.js';
import { MappingDatabase } from '../../src/mapping/database.js';
import { MappingKeeper } from '../../src/mapping/keeper.js';
import { HALF_BYTES } from '../../src/mapping/recent-format.js';
import { SqliteStore } from '../../src/mapping/sqlite-store.js';
import { eventually } from '../support/run.js';
import { scratchFolder } from '../support/tools.js';
import { changeAtRandom, entriesIn } from './changes.js';

const geometry = { blockBytes: 8192, slots: 40_000, dataOffsetBytes: 131_072 };

/** Its segments take four folds to have their turns. */
const largeGeometry = { ...geometry, slots: 6_000_000 };

function newMapping(shape = geometry) {
  const path = join(scratchFolder(), 'mapping.db');
  SqliteStore.create(path, shape, { id: "it's; DROP TABLE" });
  return path;
}

async function loadAll(path) {
  const store = await SqliteStore.open(path);
  try {
    await store.readTail();
    return await entriesIn(store);
  } finally {
    await store.close();
  }
}

function rowsOf(path, table) {
  const database = new Database(path);
  const rows = database.prepare(`SELECT count(*) FROM ${table}`).pluck().get();
  database.close();
  return rows;
}

function withBatches(shape, count) {
  const path = newMapping(shape);
  const database = MappingDatabase.open(path);
  const { batches, expected } = changeAtRandom(shape, count);
  database.atomically(() => {
    for (const batch of batches) database.writeBatch(batch);
  });
  return { path, database, expected, fold: (through) => new Checkpoint(database).foldSteps(through, () => {}) };
}

/** A mapping with segments, changes and a journal. */
function usedMapping() {
  const { path, database, fold } = withBatches(geometry, 20);
  for (const _ of fold(5));
  for (const _ of fold(10)) if (database.folds === 2) break;
  database.close();
  return path;
}

test('the journal is checkpointed as it grows, and loads to the same mapping', async () => {
  const path = newMapping();
  const { batches, expected } = changeAtRandom(geometry, 20_000);
  const store = await SqliteStore.open(path);
  for (const batch of batches) await store.append(batch);
  await store.sync();
  expect(store.durableSequence).toBe(20_001);
  await store.close();
  expect(await loadAll(path)).toEqual(expected);
  expect(rowsOf(path, 'journal')).toBeLessThan(15_000);
});

test('damage that a checkpoint comes upon is reported, while appends go on', async () => {
  const path = newMapping();
  new Database(path).exec('DELETE FROM segments WHERE number = 1').close();
  const { batches } = changeAtRandom(geometry, 20_000);
  const store = await SqliteStore.open(path);
  let reports = 0;
  store.onDamage = () => reports++;
  expect(store.damage).toBeUndefined();
  for (const batch of batches) await store.append(batch);
  let { sequence } = batches.at(-1);
  const damage = await eventually('the report', async () => {
    await store.append({ sequence: ++sequence, trustedSequence: sequence - 1, records: new Uint8Array(0) });
    return store.damage;
  });
  await store.close();
  expect([damage, reports]).toEqual([expect.stringMatching(/segment/), 1]);
});

test('a checkpoint cut short at any step loses nothing, nor does the one that follows', async () => {
  const { path, database, expected, fold } = withBatches(geometry, 300);
  const copies = [];
  for (const _ of fold(290)) {
    const copy = `${path}.${copies.length}`;
    for (const suffix of ['', '-wal']) copyFileSync(path + suffix, copy + suffix);
    copies.push(copy);
  }
  database.close();
  expect(copies.length).toBeGreaterThan(5);
  for (const copy of copies) {
    expect(await loadAll(copy)).toEqual(expected);
    const again = MappingDatabase.open(copy);
    for (const _ of new Checkpoint(again).foldSteps(295, () => {}));
    again.close();
    expect(await loadAll(copy)).toEqual(expected);
  }
});

test("a large mapping's segments take turns at absorbing the folds", async () => {
  const { path, database, expected, fold } = withBatches(largeGeometry, 100);
  for (let through = 10; through <= 90; through += 10) for (const _ of fold(through));
  database.close();
  expect(await loadAll(path)).toEqual(expected);
  expect(rowsOf(path, 'changes') / rowsOf(path, 'segments')).toBeCloseTo(1.5, 1);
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
  'UPDATE segments SET folds = 2',
  'DELETE FROM changes WHERE number = 4',
  "UPDATE changes SET records = x''",
  'UPDATE shape SET folds = 1',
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
  new Database(path).exec('PRAGMA user_version = 3').close();
  await expect(SqliteStore.open(path)).rejects.toThrow('format version 3, and this release reads up to version 2');
});

/** The files as a kill would leave them. */
function copyOf(path) {
  const copy = join(scratchFolder(), 'mapping.db');
  for (const suffix of ['', '-wal', '-recent']) copyFileSync(path + suffix, copy + suffix);
  return copy;
}

async function sequenceIn(path) {
  const store = await SqliteStore.open(path);
  await store.close();
  return store.durableSequence;
}

/** Batches 2 and up, none of which SQLite has yet. */
async function killedWithRecent(count) {
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const path = newMapping();
  const { batches, expected } = changeAtRandom(geometry, count);
  const store = await SqliteStore.open(path);
  for (const batch of batches) await store.append(batch);
  const copy = copyOf(path);
  await store.close();
  return { path: copy, batches, expected };
}

test('appended batches outlive a kill before SQLite has them, but not the loss of their file', async () => {
  const { path, expected } = await killedWithRecent(50);
  const without = copyOf(path);
  rmSync(`${without}-recent`);
  await expect(loadAll(without)).rejects.toThrow(/is damaged: .*-recent, which holds its last changes, is missing/);
  expect(await loadAll(path)).toEqual(expected);
});

test('a torn batch ends the journal, and those behind it never come back', async () => {
  const { path, batches } = await killedWithRecent(10);
  const bytes = readFileSync(`${path}-recent`);
  bytes[bytes.indexOf(batches[0].records)] ^= 1;
  writeFileSync(`${path}-recent`, bytes);
  const store = await SqliteStore.open(path);
  expect(store.durableSequence).toBe(1);
  // Of the same length, so that the old batch 3 lies right behind it.
  await store.append(batches[0]);
  const again = copyOf(path);
  await store.close();
  expect(await sequenceIn(again)).toBe(2);
});

test('nor do they come back from the other half, after a second crash just as recovery has sealed the journal', async () => {
  const { path, batches } = await killedWithRecent(10);
  const bytes = readFileSync(`${path}-recent`);
  const endOfFirst = bytes.indexOf(batches[0].records) + batches[0].records.length;
  bytes.copy(bytes, HALF_BYTES, endOfFirst, HALF_BYTES);
  writeFileSync(`${path}-recent`, bytes.fill(0, 0, HALF_BYTES));
  const keeper = new MappingKeeper(path);
  keeper.resolveTail([], { sequence: 2, trustedSequence: 1, records: new Uint8Array(0) });
  keeper.close();
  expect(await sequenceIn(path)).toBe(2);
});

test('a batch that is larger than the file of recent ones is kept in order', async () => {
  const path = newMapping();
  const { batches, expected } = changeAtRandom(geometry, 3000);
  const store = await SqliteStore.open(path);
  const parts = [batches.slice(0, 1), batches.slice(1, -1), batches.slice(-1)];
  for (const [index, part] of parts.entries()) {
    await store.append({
      sequence: index + 2,
      trustedSequence: 0,
      records: Buffer.concat(part.map((one) => one.records)),
    });
  }
  const copy = copyOf(path);
  await store.close();
  expect(await loadAll(copy)).toEqual(expected);
});
