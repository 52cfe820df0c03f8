import { Checkpoint, journalLimitBytes } from './checkpoint.js';
import { checkBatch } from './consistency.js';
import { MappingDatabase } from './database.js';
import { Format1Mapping, migrateFormat1 } from './format-1.js';
import { segmentCount } from './segment.js';
import type { Batch, Geometry } from './store.js';
import { type MappedBlocks, summarize } from './summary.js';

/** Loading a row costs about as much as replaying this many bytes of records. */
const ROW_WEIGHT_BYTES = 256;
const BEHIND_FACTOR = 1.25;
const CHECKPOINT_RETRY_MS = 10_000;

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

  constructor(path: string) {
    this.database = MappingDatabase.open(path);
    const extent = this.database.journalExtent();
    this.sequence = extent.sequence;
    this.trustedSequence = extent.trustedSequence;
    this.recordBytes = extent.recordBytes;
    this.checkpoint = new Checkpoint(this.database);
    this.journalLimitBytes = journalLimitBytes(this.database.geometry);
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

  append(sequence: number, trustedSequence: number, records: Uint8Array): void {
    this.database.writeBatch({ sequence, trustedSequence, records });
    this.sequence = sequence;
    this.trustedSequence = trustedSequence;
    this.recordBytes += records.length;
    this.checkpointIfDue();
  }

  resolveTail(rewritten: readonly Batch[], seal: Batch): void {
    this.database.atomically(() => {
      for (const batch of [...rewritten, seal]) this.database.writeBatch(batch);
    });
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
