import { closeSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import Database from 'better-sqlite3';
import { MIB } from '../base/units.js';
import { damaged } from './consistency.js';
import { segmentCount } from './segment.js';
import type { Geometry, JournalBatch } from './store.js';

export const FORMAT_VERSION = 3;
/** "TCLN", in SQLite's header. */
const APPLICATION_ID = 0x54434c4e;
export const LOG_LIMIT_BYTES = 64 * MIB;

const CHECKPOINT_SCHEMA = `
  CREATE TABLE shape (
    block_bytes INTEGER NOT NULL, slots INTEGER NOT NULL, data_offset_bytes INTEGER NOT NULL,
    checkpoint_sequence INTEGER NOT NULL, folds INTEGER NOT NULL, checksum INTEGER NOT NULL);
  CREATE TABLE segments (
    number INTEGER PRIMARY KEY, folds INTEGER NOT NULL, checksum INTEGER NOT NULL, entries BLOB NOT NULL);
  CREATE TABLE changes (number INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, records BLOB NOT NULL);
  PRAGMA user_version = ${FORMAT_VERSION};`;
const JOURNAL_SCHEMA = `
  CREATE TABLE metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL);
  CREATE TABLE journal (
    sequence INTEGER PRIMARY KEY, trusted_sequence INTEGER NOT NULL, checksum INTEGER NOT NULL, records BLOB NOT NULL);`;

class NewerFormat extends Error {
  readonly code = 'NEWER';
}

/** What the `shape` table holds. Format 1 has no folds. */
interface Header extends Geometry {
  readonly checkpointSequence: number;
  readonly folds?: number;
}

type Checked<Row> = Row & { checksum: number };

/** SQLite has no checksums of its own, so each row carries one over its numbers and its content. */
function checksumOf(numbers: number[], content: unknown = new Uint8Array(0)): number {
  // In a corrupt row, a column may read as any type.
  if (!(content instanceof Uint8Array)) return Number.NaN;
  const seed = crc32(new Float64Array(numbers));
  return content.length === 0 ? seed : crc32(content, seed);
}

/** It covers where the batch starts, so a missing row shows. In formats 1 and 2 that was always one before its end. */
function batchChecksum({ sequence, trustedSequence, records }: JournalBatch, previousSequence: number): number {
  const start = previousSequence === sequence - 1 ? [] : [previousSequence];
  return checksumOf([sequence, trustedSequence, ...start], records);
}

function headerNumbers({ blockBytes, slots, dataOffsetBytes, checkpointSequence, folds }: Header): number[] {
  return [blockBytes, slots, dataOffsetBytes, checkpointSequence, ...(folds === undefined ? [] : [folds])];
}

function writeHeader(sqlite: Database.Database, header: Header & { folds: number }): void {
  const numbers = headerNumbers(header);
  sqlite
    .prepare(
      'REPLACE INTO shape (rowid, block_bytes, slots, data_offset_bytes, checkpoint_sequence, folds, checksum) VALUES (1, ?, ?, ?, ?, ?, ?)',
    )
    .run(...numbers, checksumOf(numbers));
}

function expectIntact(isIntact: boolean, part: string): asserts isIntact {
  if (!isIntact) throw damaged(`${part} is missing or fails its checksum`);
}

export function syncPath(path: string): void {
  const descriptor = openSync(path, 'r');
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** The mapping's tables, read and written synchronously. */
export class MappingDatabase {
  readonly geometry: Geometry;
  /** The segments and their changes include every batch up to this one. */
  checkpointSequence: number;
  /** How often the journal has been sorted into `changes`. Each time gives every segment a row. */
  folds: number;
  isFormat1: boolean;
  private readonly statements = new Map<string, Database.Statement>();

  private constructor(private readonly sqlite: Database.Database) {
    const header = sqlite
      .prepare(
        `SELECT *, block_bytes AS blockBytes, data_offset_bytes AS dataOffsetBytes,
           checkpoint_sequence AS checkpointSequence FROM shape`,
      )
      .get() as Checked<Header> | undefined;
    expectIntact(header !== undefined && header.checksum === checksumOf(headerNumbers(header)), 'its header');
    this.geometry = { blockBytes: header.blockBytes, slots: header.slots, dataOffsetBytes: header.dataOffsetBytes };
    this.checkpointSequence = header.checkpointSequence;
    this.folds = header.folds ?? 0;
    this.isFormat1 = header.folds === undefined;
  }

  /** Builds the file aside and renames it into place. */
  static create(path: string, geometry: Geometry, metadata: Record<string, string>): void {
    const draftPath = `${path}.new`;
    for (const suffix of ['', '-journal', '-wal']) rmSync(draftPath + suffix, { force: true });
    closeSync(openSync(draftPath, 'w', 0o600));
    const sqlite = new Database(draftPath);
    try {
      sqlite.transaction(() => {
        sqlite.exec(`PRAGMA application_id = ${APPLICATION_ID}; ${CHECKPOINT_SCHEMA} ${JOURNAL_SCHEMA}`);
        writeHeader(sqlite, { ...geometry, checkpointSequence: 0, folds: 0 });
        const draft = new MappingDatabase(sqlite);
        const nothing = new Uint8Array(0);
        for (let index = 0; index < segmentCount(geometry); index++) draft.writeSegment(index, nothing);
        draft.writeBatch({ sequence: 1, trustedSequence: 0, records: nothing }, 0);
        for (const [key, value] of Object.entries(metadata)) draft.writeMetadata(key, value);
      })();
    } finally {
      sqlite.close();
    }
    syncPath(draftPath);
    // An old log must never meet the new file, nor the old file lose its log and pass for whole.
    for (const suffix of ['', '-wal']) {
      rmSync(path + suffix, { force: true });
      syncPath(dirname(path));
    }
    renameSync(draftPath, path);
    syncPath(dirname(path));
  }

  static open(path: string): MappingDatabase {
    const sqlite = new Database(path, { fileMustExist: true, timeout: 0 });
    try {
      sqlite.pragma('locking_mode = EXCLUSIVE');
      expectIntact(sqlite.pragma('application_id', { simple: true }) === APPLICATION_ID, 'its header');
      const version = sqlite.pragma('user_version', { simple: true }) as number;
      if (version > FORMAT_VERSION) throw new NewerFormat(`format version ${version}`);
      // Commits stay unsynced until the worker syncs the log; SQLite syncs only around its own checkpoints.
      sqlite.pragma('journal_mode = WAL');
      sqlite.pragma('synchronous = NORMAL');
      // A migration logs the whole mapping at once.
      sqlite.pragma(`journal_size_limit = ${LOG_LIMIT_BYTES}`);
      // What a killed process left in the page cache is made durable before anything is built on it.
      sqlite.pragma('wal_checkpoint(RESTART)');
      return new MappingDatabase(sqlite);
    } catch (error) {
      sqlite.close();
      throw error;
    }
  }

  readMetadata(): Map<string, string> {
    const rows = this.statement('SELECT * FROM metadata').all() as Checked<{ key: string; value: string }>[];
    for (const { key, value, checksum } of rows) expectIntact(checksum === crc32(`${key}\0${value}`), 'its metadata');
    return new Map(rows.map(({ key, value }) => [key, value]));
  }

  writeMetadata(key: string, value: string | undefined): void {
    if (value === undefined) this.statement('DELETE FROM metadata WHERE key = ?').run(key);
    else this.statement('REPLACE INTO metadata VALUES (?, ?, ?)').run(key, value, crc32(`${key}\0${value}`));
  }

  /** Its entries, and the records of each fold that they do not include yet. */
  readSegment(index: number): { entries: Uint8Array; changes: Uint8Array[] } {
    const row = this.statement('SELECT folds, checksum, entries FROM segments WHERE number = ?').get(index) as
      | Checked<{ folds: number; entries: Uint8Array }>
      | undefined;
    const part = `checkpoint segment ${index}`;
    expectIntact(row !== undefined && row.checksum === checksumOf([index, row.folds], row.entries), part);
    const changes = this.changeRows(index, row.folds).map((number) => {
      const change = this.statement('SELECT checksum, records FROM changes WHERE number = ?').get(number) as
        | Checked<{ records: Uint8Array }>
        | undefined;
      expectIntact(change !== undefined && change.checksum === checksumOf([number], change.records), `part of ${part}`);
      return change.records;
    });
    return { entries: row.entries, changes };
  }

  /** The entries include every fold so far. */
  replaceSegment(index: number, entries: Uint8Array): void {
    this.atomically(() => {
      const folds = this.statement('SELECT folds FROM segments WHERE number = ?').pluck().get(index) as number;
      for (const number of this.changeRows(index, folds)) {
        this.statement('DELETE FROM changes WHERE number = ?').run(number);
      }
      this.writeSegment(index, entries);
    });
  }

  /** The row counts from `finishFold` on. Until then a fold that starts over replaces it. */
  writeNextChanges(index: number, records: Uint8Array): void {
    const number = this.folds * segmentCount(this.geometry) + index;
    this.statement('REPLACE INTO changes VALUES (?, ?, ?)').run(number, checksumOf([number], records), records);
  }

  finishFold(checkpointSequence: number): void {
    writeHeader(this.sqlite, { ...this.geometry, checkpointSequence, folds: this.folds + 1 });
    this.checkpointSequence = checkpointSequence;
    this.folds++;
  }

  /** Empty for a segment that has never held an entry. */
  readFormat1Segment(index: number): Uint8Array {
    const row = this.statement('SELECT checksum, entries FROM segments WHERE number = ?').get(index) as
      | Checked<{ entries: Uint8Array }>
      | undefined;
    expectIntact(row !== undefined && row.checksum === checksumOf([index], row.entries), `checkpoint segment ${index}`);
    return row.entries;
  }

  /** Replaces a checkpoint of format 1, and then has the batches after it rewritten, all or nothing. */
  upgrade(checkpointSequence: number, segments: Iterable<Uint8Array>, rewriteTail: () => void): void {
    this.atomically(() => {
      this.sqlite.exec(`DROP TABLE shape; DROP TABLE segments; ${CHECKPOINT_SCHEMA}`);
      writeHeader(this.sqlite, { ...this.geometry, checkpointSequence, folds: 0 });
      let index = 0;
      for (const entries of segments) this.writeSegment(index++, entries);
      this.statement('DELETE FROM journal WHERE sequence <= ?').run(checkpointSequence);
      rewriteTail();
    });
    this.checkpointSequence = checkpointSequence;
    this.isFormat1 = false;
  }

  /** The newest batch's numbers, and the size of the journal since the checkpoint. */
  journalExtent(): { sequence: number; trustedSequence: number; batches: number; recordBytes: number } {
    const { sequence, batches, recordBytes } = this.statement(
      `SELECT max(sequence) AS sequence, count(*) AS batches, total(length(records)) AS recordBytes
         FROM journal WHERE sequence > ?`,
    ).get(this.checkpointSequence) as { sequence: number | null; batches: number; recordBytes: number };
    expectIntact(sequence !== null, 'its journal');
    const [{ trustedSequence }] = this.readBatches(this.sequenceBefore(sequence), sequence, 1);
    return { sequence, trustedSequence, batches, recordBytes };
  }

  /** The batches between two sequences at which batches end, or the first `most` of them. There is at least one. */
  readBatches(afterSequence: number, throughSequence: number, most: number): JournalBatch[] {
    const rows = this.statement(
      `SELECT sequence, trusted_sequence AS trustedSequence, checksum, records FROM journal
         WHERE sequence > ? AND sequence <= ? ORDER BY sequence LIMIT ?`,
    ).all(afterSequence, throughSequence, most) as Checked<JournalBatch>[];
    let previous = afterSequence;
    for (const row of rows) {
      expectIntact(row.checksum === batchChecksum(row, previous), `the journal batch after ${previous}`);
      previous = row.sequence;
    }
    expectIntact(rows.length === most || previous === throughSequence, `the journal batch after ${previous}`);
    return rows;
  }

  /** Where the last stored batch before this sequence ends. */
  sequenceBefore(sequence: number): number {
    const found = this.statement('SELECT max(sequence) FROM journal WHERE sequence < ?').pluck().get(sequence);
    return Math.max((found as number | null) ?? 0, this.checkpointSequence);
  }

  writeBatch(batch: JournalBatch, previousSequence: number): void {
    const { sequence, trustedSequence, records } = batch;
    const checksum = batchChecksum(batch, previousSequence);
    this.statement('REPLACE INTO journal VALUES (?, ?, ?, ?)').run(sequence, trustedSequence, checksum, records);
  }

  /** From here on an older release refuses the mapping. Format 3 has the tables of format 2. */
  markAsCurrentFormat(): void {
    if (this.sqlite.pragma('user_version', { simple: true }) === FORMAT_VERSION) return;
    this.sqlite.pragma(`user_version = ${FORMAT_VERSION}`);
  }

  /**
   * Adds a commit that changes nothing. SQLite's log is not aligned, so the next write to it rewrites the sector in
   * which it ends, and a power cut may garble that whole sector. After this, such a sector holds nothing of value.
   */
  padLog(): void {
    this.sqlite.pragma(`user_version = ${this.sqlite.pragma('user_version', { simple: true })}`);
  }

  atomically(changes: () => void): void {
    this.sqlite.transaction(changes)();
  }

  /** Deletes up to `count` batches that the checkpoint includes, and says whether there were any. */
  deleteOldBatches(count: number): boolean {
    const oldest = 'SELECT sequence FROM journal WHERE sequence <= ? ORDER BY sequence LIMIT ?';
    const deletion = this.statement(`DELETE FROM journal WHERE sequence IN (${oldest})`);
    return deletion.run(this.checkpointSequence, count).changes > 0;
  }

  close(): void {
    this.sqlite.close();
  }

  private writeSegment(index: number, entries: Uint8Array): void {
    const checksum = checksumOf([index, this.folds], entries);
    this.statement('REPLACE INTO segments VALUES (?, ?, ?, ?)').run(index, this.folds, checksum, entries);
  }

  /** The numbers of a segment's rows in `changes`, from a fold on. */
  private changeRows(index: number, firstFold: number): number[] {
    const segments = segmentCount(this.geometry);
    return Array.from({ length: this.folds - firstFold }, (_, fold) => (firstFold + fold) * segments + index);
  }

  private statement(sql: string): Database.Statement {
    let statement = this.statements.get(sql);
    if (!statement) {
      statement = this.sqlite.prepare(sql);
      this.statements.set(sql, statement);
    }
    return statement;
  }
}
