import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Database from 'better-sqlite3';
import { expect, test } from 'vitest';
import { Checkpoint } from '../../src/mapping/checkpoint.js';
import { MappingDatabase } from '../../src/mapping/database.js';
import { SqliteStore } from '../../src/mapping/sqlite-store.js';
import { eventually } from '../support/run.js';
import { scratchFolder } from '../support/tools.js';
import { changeAtRandom, entriesIn } from './changes.js';

const geometry = { blockBytes: 8192, slots: 40_000, dataOffsetBytes: 131_072 };

/** Its segments take four folds to have their turns. */
const largeGeometry = { ...geometry, slots: 6_000_000 };

const RUN = { salt: 1, pageCacheId: '', usesRing: false, dirtyVolumeIds: [] };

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
    for (const batch of batches) database.writeBatch(batch, batch.sequence - 1);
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

async function saveAll(store, batches) {
  for (let at = 0; at < batches.length; at += 200) {
    await store.save(batches.slice(at, at + 200), RUN);
    // The checkpoint's steps run between calls.
    await sleep(10);
  }
}

test('the journal is checkpointed as it grows, and loads to the same mapping', async () => {
  const path = newMapping();
  const { batches, expected } = changeAtRandom(geometry, 15_000);
  const store = await SqliteStore.open(path);
  await saveAll(store, batches);
  expect(store.readState()).toEqual({ sequence: 15_001, run: RUN });
  await store.close();
  expect(rowsOf(path, 'journal')).toBeLessThan(batches.length);
  expect(await loadAll(path)).toEqual(expected);
});

test('damage that a checkpoint comes upon is reported, while saves go on', async () => {
  const path = newMapping();
  new Database(path).exec('DELETE FROM segments WHERE number = 1').close();
  const store = await SqliteStore.open(path);
  let reports = 0;
  store.onDamage = () => reports++;
  await saveAll(store, changeAtRandom(geometry, 6000).batches);
  const damage = await eventually('the report', () => store.save([], RUN).then(() => store.damage));
  await store.close();
  expect([damage, reports]).toEqual([expect.stringMatching(/segment/), 1]);
});

test('batches may be of any length, and still none can go missing unnoticed', async () => {
  const path = newMapping();
  const { batches, expected } = changeAtRandom(geometry, 5);
  const store = await SqliteStore.open(path);
  await store.save(
    batches.map(({ sequence, records }) => ({ sequence: sequence * 2 ** 33, trustedSequence: 1, records })),
    RUN,
  );
  await store.close();
  expect(await loadAll(path)).toEqual(expected);
  new Database(path).exec(`DELETE FROM journal WHERE sequence = ${3 * 2 ** 33}`).close();
  await expect(loadAll(path)).rejects.toThrow(/mapping .* is damaged/);
});

test("a save survives the garbling of every sector that the next one writes in SQLite's log", async () => {
  const path = newMapping();
  const { batches } = changeAtRandom(geometry, 2);
  const store = await SqliteStore.open(path);
  await store.save([batches[0]], RUN);
  const syncedBytes = readFileSync(`${path}-wal`).length;
  await store.save([batches[1]], RUN);
  const [file, log] = [readFileSync(path), readFileSync(`${path}-wal`)];
  await store.close();
  writeFileSync(path, file);
  writeFileSync(`${path}-wal`, log.fill(0x6b, syncedBytes - (syncedBytes % 4096)));
  const again = await SqliteStore.open(path);
  await again.close();
  expect(again.readState()).toEqual({ sequence: 2, run: RUN });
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
  'UPDATE changes SET records = 7',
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
  new Database(path).exec('PRAGMA user_version = 4').close();
  await expect(SqliteStore.open(path)).rejects.toThrow('format version 4, and this release reads up to version 3');
});
