import { closeSync, fdatasyncSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { assert } from '../base/assert.js';
import { codeOf, IoError, messageOf } from '../base/errors.js';
import { Checkpoint, journalLimitBytes } from './checkpoint.js';
import { checkBatch, isDamage, reasonOf } from './consistency.js';
import { copyPath } from './copy-file.js';
import { MappingDatabase, syncPath } from './database.js';
import { Format1Mapping, migrateFormat1 } from './format-1.js';
import { FORMAT_2_SALT_KEY, readFormat2Log } from './format-2.js';
import { segmentCount } from './segment.js';
import type { Geometry, JournalBatch, OpenRun } from './store.js';
import { type MappedBlocks, summarize } from './summary.js';

/** Loading a row costs about as much as replaying this many bytes of records. */
const ROW_WEIGHT_BYTES = 256;
const BEHIND_FACTOR = 1.25;
const CHECKPOINT_RETRY_MS = 10_000;
const RUN_KEY = 'open_run';

export interface StoredState {
  readonly geometry: Geometry;
  readonly metadata: Map<string, string>;
  readonly sequence: number;
  readonly run: OpenRun | undefined;
}

/** Owns the database on the mapping's thread, and checkpoints it between the main thread's calls. */
export class SqliteWorker {
  private readonly database: MappingDatabase;
  private readonly checkpoint: Checkpoint;
  private readonly journalLimitBytes: number;
  private sequence = 0;
  private trustedSequence = 0;
  /** What loading the journal since the checkpoint would cost. */
  private journalBytes = 0;
  private isCheckpointing = false;
  private isClosed = false;
  private readonly walDescriptor: number;
  private syncFailure: IoError | undefined;
  private damage: string | undefined;
  /** A fault in the checkpoint's own code, which the next save throws. */
  private bug: unknown;

  constructor(private readonly path: string) {
    this.database = MappingDatabase.open(path);
    this.measureJournal();
    this.checkpoint = new Checkpoint(this.database);
    this.journalLimitBytes = journalLimitBytes(this.database.geometry);
    this.walDescriptor = openSync(`${path}-wal`, 'r');
    syncPath(dirname(path));
    this.takeInFormat2Log();
  }

  describe(): StoredState {
    const metadata = this.database.readMetadata();
    const run = metadata.get(RUN_KEY);
    return { geometry: this.database.geometry, metadata, sequence: this.sequence, run: run && JSON.parse(run) };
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
  readTail(): JournalBatch[] {
    const { database } = this;
    if (database.isFormat1) {
      migrateFormat1(database);
      this.measureJournal();
    }
    this.checkpoint.sortJournal(this.trustedSequence);
    const tail = database.readBatches(Math.min(this.trustedSequence, this.sequence - 1), this.sequence, 2 ** 31);
    for (const batch of tail) checkBatch(batch, database.geometry.blockBytes);
    return tail;
  }

  readSegment(index: number): Uint8Array {
    return this.checkpoint.readSegment(index, this.sequence);
  }

  /** Returns the damage that a checkpoint has come upon, if any. */
  save(batches: readonly JournalBatch[], run: OpenRun | undefined, isRecovering: boolean): string | undefined {
    const { database } = this;
    if (this.bug) throw this.bug;
    this.writeBatches(batches, () => {
      database.writeMetadata(RUN_KEY, run && JSON.stringify(run));
      if (!isRecovering) return;
      database.markAsCurrentFormat();
      database.writeMetadata(FORMAT_2_SALT_KEY, undefined);
    });
    if (!isRecovering) this.checkpointIfDue();
    return this.damage;
  }

  writeMetadata(key: string, value: string | undefined): void {
    this.database.writeMetadata(key, value);
    this.sync();
  }

  close(): void {
    this.isClosed = true;
    this.database.close();
    closeSync(this.walDescriptor);
  }

  /** This leaves the mapping in format 2, so the older release can still open it. */
  private takeInFormat2Log(): void {
    const salt = this.database.readMetadata().get(FORMAT_2_SALT_KEY);
    if (salt !== undefined) this.writeBatches(readFormat2Log(copyPath(this.path), Number(salt), this.sequence));
  }

  private writeBatches(batches: readonly JournalBatch[], alsoWrite?: () => void): void {
    const { database } = this;
    if (this.syncFailure) throw this.syncFailure;
    const added = batches.filter(({ sequence }) => sequence > this.sequence);
    database.atomically(() => {
      let previous = this.sequence;
      for (const batch of batches) {
        const isAdded = batch.sequence > this.sequence;
        assert(batch.sequence > (isAdded ? previous : this.trustedSequence), 'batches rise, and trusted ones stay');
        database.writeBatch(batch, isAdded ? previous : database.sequenceBefore(batch.sequence));
        previous = Math.max(previous, batch.sequence);
      }
      alsoWrite?.();
    });
    for (const { sequence, trustedSequence, records } of added) {
      this.sequence = sequence;
      this.trustedSequence = trustedSequence;
      this.journalBytes += ROW_WEIGHT_BYTES + records.length;
    }
    this.sync();
  }

  private measureJournal(): void {
    const { sequence, trustedSequence, batches, recordBytes } = this.database.journalExtent();
    this.sequence = sequence;
    this.trustedSequence = trustedSequence;
    this.journalBytes = batches * ROW_WEIGHT_BYTES + recordBytes;
  }

  /** A commit is durable once SQLite's log is. A failed sync is never retried into success. */
  private sync(): void {
    if (this.syncFailure) throw this.syncFailure;
    try {
      this.database.padLog();
    } catch (error) {
      // The commit stands and must be reported as done. The next one meets the same full disk, and says so.
      if (codeOf(error) === undefined) throw error;
    }
    try {
      fdatasyncSync(this.walDescriptor);
    } catch (error) {
      this.syncFailure = new IoError('EIO', `its disk failed a sync: ${messageOf(error)}`);
      throw this.syncFailure;
    }
  }

  private *allSegments(): Generator<Uint8Array> {
    for (let index = 0; index < segmentCount(this.database.geometry); index++) yield this.readSegment(index);
  }

  private checkpointIfDue(): void {
    if (this.isCheckpointing || this.journalBytes < this.journalLimitBytes) return;
    if (this.trustedSequence <= this.database.checkpointSequence) return;
    this.isCheckpointing = true;
    const steps = this.checkpoint.foldSteps(this.trustedSequence, () => this.measureJournal());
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
        else if (codeOf(error) === undefined) this.bug = error;
        // The journal still holds everything. Any other lasting fault fails the saves too, which raises the alarm.
        setTimeout(() => {
          this.isCheckpointing = false;
        }, CHECKPOINT_RETRY_MS).unref();
      }
    };
    setImmediate(step);
  }
}
