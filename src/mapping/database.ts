import { closeSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import Database from 'better-sqlite3';
import { segmentCount } from './columns.js';
import type { Batch, Geometry } from './store.js';

export const FORMAT_VERSION = 1;
/** "TCLN", in SQLite's header. */
const APPLICATION_ID = 0x54434c4e;

const SCHEMA = `
  CREATE TABLE shape (
    block_bytes INTEGER NOT NULL, slots INTEGER NOT NULL, data_offset_bytes INTEGER NOT NULL,
    checkpoint_sequence INTEGER NOT NULL, checksum INTEGER NOT NULL);
  CREATE TABLE metadata (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL);
  CREATE TABLE segments (number INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL);
  CREATE TABLE journal (
    sequence INTEGER PRIMARY KEY, trusted_sequence INTEGER NOT NULL, checksum INTEGER NOT NULL, records BLOB NOT NULL);`;

/** The file is not a whole mapping of a version that this release reads. */
class MappingFormatError extends Error {
  constructor(
    readonly code: 'DAMAGED' | 'NEWER',
    message: string,
  ) {
    super(message);
  }
}

type Checked<Row> = Row & { checksum: number };

/** SQLite has no checksums of its own, so each row carries one over its numbers and its content. */
function checksumOf(numbers: number[], content: Uint8Array | string = ''): number {
  const seed = crc32(new Float64Array(numbers));
  return content.length === 0 ? seed : crc32(content, seed);
}

function shapeChecksum(geometry: Geometry, checkpointSequence: number): number {
  return checksumOf([geometry.blockBytes, geometry.slots, geometry.dataOffsetBytes, checkpointSequence]);
}

function expectIntact(isIntact: boolean, part: string): asserts isIntact {
  if (!isIntact) throw new MappingFormatError('DAMAGED', `${part} is missing or fails its checksum`);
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
  /** The segments include every batch up to this one. */
  checkpointSequence: number;
  private readonly statements = new Map<string, Database.Statement>();

  private constructor(private readonly sqlite: Database.Database) {
    const shape = this.statement(
      `SELECT block_bytes AS blockBytes, slots, data_offset_bytes AS dataOffsetBytes,
         checkpoint_sequence AS checkpointSequence, checksum FROM shape`,
    ).get() as Checked<Geometry & { checkpointSequence: number }> | undefined;
    expectIntact(
      shape !== undefined && shape.checksum === shapeChecksum(shape, shape.checkpointSequence),
      'its header',
    );
    this.geometry = { blockBytes: shape.blockBytes, slots: shape.slots, dataOffsetBytes: shape.dataOffsetBytes };
    this.checkpointSequence = shape.checkpointSequence;
  }

  /** Builds the file aside and renames it into place. */
  static create(path: string, geometry: Geometry, metadata: Record<string, string>): void {
    const draftPath = `${path}.new`;
    for (const suffix of ['', '-journal', '-wal']) rmSync(draftPath + suffix, { force: true });
    closeSync(openSync(draftPath, 'w', 0o600));
    const sqlite = new Database(draftPath);
    try {
      sqlite.transaction(() => {
        sqlite.exec(`PRAGMA application_id = ${APPLICATION_ID}; PRAGMA user_version = ${FORMAT_VERSION}; ${SCHEMA}`);
        sqlite
          .prepare('INSERT INTO shape VALUES (?, ?, ?, 0, ?)')
          .run(geometry.blockBytes, geometry.slots, geometry.dataOffsetBytes, shapeChecksum(geometry, 0));
        const draft = new MappingDatabase(sqlite);
        const nothing = new Uint8Array(0);
        for (let index = 0; index < segmentCount(geometry.slots); index++) draft.writeSegment(index, nothing);
        draft.writeBatch({ sequence: 1, trustedSequence: 0, records: nothing });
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
      if (version > FORMAT_VERSION) throw new MappingFormatError('NEWER', `format version ${version}`);
      // Commits stay unsynced until the store syncs the log; SQLite syncs only around its own checkpoints.
      sqlite.pragma('journal_mode = WAL');
      sqlite.pragma('synchronous = NORMAL');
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

  /** Empty for a segment that has never held an entry. */
  readSegment(index: number): Uint8Array {
    const row = this.statement('SELECT checksum, entries FROM segments WHERE number = ?').get(index) as
      | Checked<{ entries: Uint8Array }>
      | undefined;
    expectIntact(row !== undefined && row.checksum === checksumOf([index], row.entries), `checkpoint segment ${index}`);
    return row.entries;
  }

  writeSegment(index: number, entries: Uint8Array): void {
    this.statement('REPLACE INTO segments VALUES (?, ?, ?)').run(index, checksumOf([index], entries), entries);
  }

  /** The newest batch's numbers, and the journal's size. */
  journalExtent(): { sequence: number; trustedSequence: number; recordBytes: number } {
    const totals = this.statement(
      'SELECT max(sequence) AS sequence, total(length(records)) AS recordBytes FROM journal WHERE sequence > ?',
    ).get(this.checkpointSequence) as { sequence: number | null; recordBytes: number };
    expectIntact(totals.sequence !== null, 'its journal');
    const [{ sequence, trustedSequence }] = this.readBatches(totals.sequence, 1);
    return { sequence, trustedSequence, recordBytes: totals.recordBytes };
  }

  /** Exactly `count` batches. */
  readBatches(firstSequence: number, count: number): Batch[] {
    const rows = this.statement(
      `SELECT sequence, trusted_sequence AS trustedSequence, checksum, records FROM journal
         WHERE sequence >= ? ORDER BY sequence LIMIT ?`,
    ).all(firstSequence, count) as (Checked<Batch> | undefined)[];
    return Array.from({ length: count }, (_, index) => {
      const row = rows[index];
      const sequence = firstSequence + index;
      const isIntact = row !== undefined && row.checksum === checksumOf([sequence, row.trustedSequence], row.records);
      expectIntact(isIntact, `journal batch ${sequence}`);
      return row;
    });
  }

  writeBatch({ sequence, trustedSequence, records }: Batch): void {
    const checksum = checksumOf([sequence, trustedSequence], records);
    this.statement('REPLACE INTO journal VALUES (?, ?, ?, ?)').run(sequence, trustedSequence, checksum, records);
  }

  writeBatchesAtomically(batches: readonly Batch[]): void {
    this.sqlite.transaction(() => {
      for (const batch of batches) this.writeBatch(batch);
    })();
  }

  advanceCheckpoint(sequence: number): void {
    const checksum = shapeChecksum(this.geometry, sequence);
    this.statement('UPDATE shape SET checkpoint_sequence = ?, checksum = ?').run(sequence, checksum);
    this.checkpointSequence = sequence;
  }

  /** Deletes up to `count` batches that the checkpoint includes, and says whether there were any. */
  deleteOldBatches(count: number): boolean {
    const sql = 'DELETE FROM journal WHERE sequence <= min(?, (SELECT min(sequence) FROM journal) + ?)';
    return this.statement(sql).run(this.checkpointSequence, count - 1).changes > 0;
  }

  close(): void {
    this.sqlite.close();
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
