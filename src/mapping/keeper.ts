import { MIB } from '../base/units.js';
import { checkpointSteps } from './checkpoint.js';
import { CHECKPOINT_SHARE, storedEntryBytes } from './columns.js';
import { MappingDatabase } from './database.js';
import type { Batch, Geometry } from './store.js';

/** Loading a row costs about as much as replaying this many bytes of records. */
const ROW_WEIGHT_BYTES = 256;
const BEHIND_FACTOR = 1.25;
const CHECKPOINT_RETRY_MS = 10_000;

export interface Opened {
  readonly geometry: Geometry;
  readonly metadata: Map<string, string>;
  readonly sequence: number;
  readonly checkpointSequence: number;
}

/** Owns the database on the mapping's thread, and checkpoints it between the main thread's calls. */
export class MappingKeeper {
  private readonly database: MappingDatabase;
  private readonly journalLimitBytes: number;
  private sequence: number;
  private trustedSequence: number;
  private recordBytes: number;
  private isCheckpointing = false;
  private isClosed = false;

  constructor(path: string) {
    this.database = MappingDatabase.open(path);
    const extent = this.database.journalExtent();
    this.sequence = extent.sequence;
    this.trustedSequence = extent.trustedSequence;
    this.recordBytes = extent.recordBytes;
    // A checkpoint may rewrite every segment, so the journal grows with the mapping.
    const { slots, blockBytes } = this.database.geometry;
    this.journalLimitBytes = Math.max(2 * MIB, slots * storedEntryBytes(blockBytes) * CHECKPOINT_SHARE);
  }

  describe(): Opened {
    const { geometry, checkpointSequence } = this.database;
    return { geometry, metadata: this.database.readMetadata(), sequence: this.sequence, checkpointSequence };
  }

  readSegment(index: number): Uint8Array {
    return this.database.readSegment(index);
  }

  /** In one buffer, as thousands of small ones cross between threads slowly. */
  readBatches(firstSequence: number, count: number): { trusted: number[]; lengths: number[]; records: Uint8Array } {
    const batches = this.database.readBatches(firstSequence, count);
    return {
      trusted: batches.map((batch) => batch.trustedSequence),
      lengths: batches.map((batch) => batch.records.length),
      records: Buffer.concat(batches.map((batch) => batch.records)),
    };
  }

  append(sequence: number, trustedSequence: number, records: Uint8Array): void {
    this.database.writeBatch({ sequence, trustedSequence, records });
    this.sequence = sequence;
    this.trustedSequence = trustedSequence;
    this.recordBytes += records.length;
    this.checkpointIfDue();
  }

  resolveTail(rewritten: readonly Batch[], seal: Batch): void {
    this.database.writeBatchesAtomically([...rewritten, seal]);
    this.sequence = seal.sequence;
    this.trustedSequence = seal.trustedSequence;
  }

  writeMetadata(key: string, value: string | undefined): void {
    this.database.writeMetadata(key, value);
  }

  close(): void {
    this.isClosed = true;
    this.database.close();
  }

  private get journalBytes(): number {
    return this.recordBytes + (this.sequence - this.database.checkpointSequence) * ROW_WEIGHT_BYTES;
  }

  private checkpointIfDue(): void {
    if (this.isCheckpointing || this.journalBytes < this.journalLimitBytes) return;
    if (this.trustedSequence <= this.database.checkpointSequence) return;
    this.isCheckpointing = true;
    const steps = checkpointSteps(this.database, this.trustedSequence);
    const step = (): void => {
      if (this.isClosed) return;
      try {
        const startMs = performance.now();
        const result = steps.next();
        if (!result.done) {
          // Half of the time is left to hits and their disk, unless the journal is outgrowing the checkpoint.
          if (this.journalBytes > BEHIND_FACTOR * this.journalLimitBytes) setImmediate(step);
          else setTimeout(step, performance.now() - startMs);
          return;
        }
        this.recordBytes -= result.value;
        this.isCheckpointing = false;
      } catch {
        // The journal still holds everything. A lasting fault fails the appends too, which raises the alarm.
        setTimeout(() => {
          this.isCheckpointing = false;
        }, CHECKPOINT_RETRY_MS).unref();
      }
    };
    setImmediate(step);
  }
}
