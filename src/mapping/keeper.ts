import { randomInt } from 'node:crypto';
import { closeSync, existsSync, fdatasyncSync, openSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf, IoError, messageOf } from '../base/errors.js';
import { Checkpoint, journalLimitBytes } from './checkpoint.js';
import { checkBatch, damaged, isDamage, reasonOf } from './consistency.js';
import { MappingDatabase, syncPath } from './database.js';
import { Format1Mapping, migrateFormat1 } from './format-1.js';
import { batchesAfter, decodeEntries, HALF_BYTES, recentPath } from './recent-format.js';
import { segmentCount } from './segment.js';
import type { Batch, Geometry } from './store.js';
import { type MappedBlocks, summarize } from './summary.js';

/** Loading a row costs about as much as replaying this many bytes of records. */
const ROW_WEIGHT_BYTES = 256;
const BEHIND_FACTOR = 1.25;
const CHECKPOINT_RETRY_MS = 10_000;
/** In the metadata while the file of recent batches may hold some that SQLite lacks. */
const SALT_KEY = 'recent_salt';

export interface Opened {
  readonly geometry: Geometry;
  readonly metadata: Map<string, string>;
  readonly sequence: number;
}

/** Owns the database on the mapping's thread, and checkpoints it between the main thread's calls. */
export class MappingKeeper {
  private readonly database: MappingDatabase;
  private readonly checkpoint: Checkpoint;
  private readonly journalLimitBytes: number;
  private sequence: number;
  private trustedSequence: number;
  private recordBytes: number;
  private isCheckpointing = false;
  private isClosed = false;
  private readonly log: number;
  private syncFailure: IoError | undefined;
  private damage: string | undefined;
  /** Unset until this run has begun its own file of recent batches. */
  private salt: number | undefined;

  constructor(private readonly path: string) {
    this.database = MappingDatabase.open(path);
    const extent = this.database.journalExtent();
    this.sequence = extent.sequence;
    this.trustedSequence = extent.trustedSequence;
    this.recordBytes = extent.recordBytes;
    this.checkpoint = new Checkpoint(this.database);
    this.journalLimitBytes = journalLimitBytes(this.database.geometry);
    this.log = openSync(`${path}-wal`, 'r');
    syncPath(dirname(path));
    this.takeInRecent();
  }

  describe(): Opened {
    return { geometry: this.database.geometry, metadata: this.database.readMetadata(), sequence: this.sequence };
  }

  /** Counts by volume id, and changes nothing. The unflushed tail counts as it stands. */
  summarize(): Map<number, MappedBlocks> {
    const { database } = this;
    if (!database.isFormat1) return summarize(this.allSegments(), database.geometry.blockBytes);
    const old = new Format1Mapping(database);
    old.replay(this.sequence);
    return summarize(old.segments(), database.geometry.blockBytes);
  }

  /** The first step of a start, which brings an older format up to date. */
  readTail(): Batch[] {
    const { database } = this;
    if (database.isFormat1) {
      migrateFormat1(database);
      this.recordBytes = database.journalExtent().recordBytes;
    }
    this.checkpoint.sortJournal(this.trustedSequence);
    const tail = database.readBatches(this.trustedSequence + 1, Math.max(1, this.sequence - this.trustedSequence));
    for (const batch of tail) checkBatch(batch, database.geometry.blockBytes);
    return tail;
  }

  readSegment(index: number): Uint8Array {
    return this.checkpoint.readSegment(index, this.sequence);
  }

  resolveTail(rewritten: readonly Batch[], seal: Batch): void {
    this.database.atomically(() => {
      for (const batch of [...rewritten, seal]) this.database.writeBatch(batch);
      // The seal takes the number of the first batch that was lost. Those that survived behind it must not follow it.
      if (this.salt === undefined) this.database.writeMetadata(SALT_KEY, undefined);
    });
    this.sequence = seal.sequence;
    this.trustedSequence = seal.trustedSequence;
    this.sync();
  }

  /** Readies the file of recent batches, and returns the salt for its entries. */
  beginRecent(): number {
    const path = recentPath(this.path);
    if (!existsSync(path) || statSync(path).size !== 2 * HALF_BYTES) {
      // Written out, so that a sync of it never has to wait for the filesystem's own journal.
      writeFileSync(path, new Uint8Array(2 * HALF_BYTES), { mode: 0o600, flush: true });
      syncPath(dirname(path));
    }
    this.salt = randomInt(2 ** 32);
    this.writeMetadata(SALT_KEY, String(this.salt));
    return this.salt;
  }

  /** Returns the damage that a checkpoint has come upon, if any. */
  storeRecent(entries: Uint8Array): string | undefined {
    const batches = decodeEntries(entries, this.salt ?? 0);
    this.store(batches);
    if (batches.length === 0 || batches.some(({ sequence }) => sequence > this.sequence))
      throw damaged('its journal has a gap');
    this.checkpointIfDue();
    return this.damage;
  }

  /** SQLite has every batch, so the file no longer matters. */
  endRecent(): void {
    this.writeMetadata(SALT_KEY, undefined);
  }

  writeMetadata(key: string, value: string | undefined): void {
    this.database.writeMetadata(key, value);
    this.sync();
  }

  close(): void {
    this.isClosed = true;
    this.database.close();
    closeSync(this.log);
  }

  /** After a crash. */
  private takeInRecent(): void {
    const salt = this.database.readMetadata().get(SALT_KEY);
    if (salt === undefined) return;
    const path = recentPath(this.path);
    const bytes = existsSync(path) ? readFileSync(path) : undefined;
    if (bytes?.length !== 2 * HALF_BYTES)
      throw damaged(`${path}, which holds its last changes, is missing or cut short`);
    this.store(
      [0, HALF_BYTES].flatMap((start) => decodeEntries(bytes.subarray(start, start + HALF_BYTES), Number(salt))),
    );
  }

  private store(batches: readonly Batch[]): void {
    const added = batchesAfter(this.sequence, batches);
    this.database.atomically(() => {
      for (const batch of added) this.database.writeBatch(batch);
    });
    for (const { sequence, trustedSequence, records } of added) {
      this.sequence = sequence;
      this.trustedSequence = trustedSequence;
      this.recordBytes += records.length;
    }
    this.sync();
  }

  /** A commit is durable once SQLite's log is. A failed sync is never retried into success. */
  private sync(): void {
    if (this.syncFailure) throw this.syncFailure;
    try {
      fdatasyncSync(this.log);
    } catch (error) {
      this.syncFailure = new IoError('EIO', `its disk failed a sync: ${messageOf(error)}`);
      throw this.syncFailure;
    }
  }

  private *allSegments(): Generator<Uint8Array> {
    for (let index = 0; index < segmentCount(this.database.geometry); index++) yield this.readSegment(index);
  }

  private get journalBytes(): number {
    return this.recordBytes + (this.sequence - this.database.checkpointSequence) * ROW_WEIGHT_BYTES;
  }

  private checkpointIfDue(): void {
    if (this.isCheckpointing || this.journalBytes < this.journalLimitBytes) return;
    if (this.trustedSequence <= this.database.checkpointSequence) return;
    this.isCheckpointing = true;
    const steps = this.checkpoint.foldSteps(this.trustedSequence, (foldedBytes) => {
      this.recordBytes -= foldedBytes;
    });
    const step = (): void => {
      if (this.isClosed) return;
      try {
        const startMs = performance.now();
        if (!steps.next().done) {
          // Half of the time is left to hits and their disk, unless the journal is outgrowing the checkpoint.
          if (this.journalBytes > BEHIND_FACTOR * this.journalLimitBytes) setImmediate(step);
          else setTimeout(step, performance.now() - startMs);
          return;
        }
        this.isCheckpointing = false;
      } catch (error) {
        if (isDamage(codeOf(error))) this.damage ??= reasonOf(error);
        // The journal still holds everything. Any other lasting fault fails the appends too, which raises the alarm.
        setTimeout(() => {
          this.isCheckpointing = false;
        }, CHECKPOINT_RETRY_MS).unref();
      }
    };
    setImmediate(step);
  }
}
