import { MIB } from '../base/units.js';
import { storedEntryBytes } from './columns.js';
import { checkBatch } from './consistency.js';
import type { MappingDatabase } from './database.js';
import { SegmentChanges, SegmentMerger, segmentCount } from './segment.js';
import type { Geometry } from './store.js';

const BATCHES_PER_STEP = 256;
const BYTES_PER_STEP = MIB / 8;
const ROWS_PER_STEP = 128;
/** A segment is rewritten once its changes may have reached this share of a full mapping's. */
const CHANGES_SHARE = 1 / 4;
const LEAST_JOURNAL_BYTES = 2 * MIB;
/** A start reads the whole journal before it serves. */
export const MOST_JOURNAL_BYTES = 8 * MIB;

function changesLimitBytes({ slots, blockBytes }: Geometry): number {
  return slots * storedEntryBytes(blockBytes) * CHANGES_SHARE;
}

/** How large the journal grows before it is folded. */
export function journalLimitBytes(geometry: Geometry): number {
  return Math.min(Math.max(changesLimitBytes(geometry), LEAST_JOURNAL_BYTES), MOST_JOURNAL_BYTES);
}

/**
 * The segments as they are stored. Rewriting them all each time the journal fills would take a large cache minutes, so
 * a fold only sorts the journal by segment, and the segments take turns at absorbing their folds.
 */
export class Checkpoint {
  private readonly segments: number;
  private readonly merger: SegmentMerger;
  private readonly foldsPerTurn: number;
  /** The journal up to a batch, for a start. */
  private sorted: { changes: SegmentChanges; sequence: number } | undefined;

  constructor(private readonly database: MappingDatabase) {
    const { geometry } = database;
    this.segments = segmentCount(geometry);
    this.merger = new SegmentMerger(geometry, this.segments);
    this.foldsPerTurn = Math.ceil(changesLimitBytes(geometry) / journalLimitBytes(geometry));
  }

  /** Reads and checks the journal up to a batch that will not be rewritten. */
  sortJournal(throughSequence: number): SegmentChanges {
    const { database } = this;
    if (this.sorted && this.sorted.sequence > throughSequence) this.sorted = undefined;
    this.sorted ??= { changes: this.noChanges(), sequence: database.checkpointSequence };
    for (const _ of this.sortSteps(this.sorted.changes, this.sorted.sequence, throughSequence));
    this.sorted.sequence = throughSequence;
    return this.sorted.changes;
  }

  readSegment(index: number, throughSequence: number): Uint8Array {
    const { entries, changes } = this.database.readSegment(index);
    return this.merger.merge(index, entries, [...changes, this.sortJournal(throughSequence).of(index)]);
  }

  /**
   * Folds the journal, up to a trusted batch. It works on what is stored, so the thread that serves hits takes no
   * part. Each step is short and may be the last before a crash. `onFolded` is called once the journal is shorter.
   */
  *foldSteps(throughSequence: number, onFolded: () => void): Generator<void> {
    const { database, segments } = this;
    const changes = this.noChanges();
    yield* this.sortSteps(changes, database.checkpointSequence, throughSequence);
    for (let first = 0; first < segments; first += ROWS_PER_STEP) {
      database.atomically(() => {
        for (let index = first; index < Math.min(first + ROWS_PER_STEP, segments); index++) {
          database.writeNextChanges(index, changes.of(index));
          changes.forget(index);
        }
      });
      yield;
    }
    database.finishFold(throughSequence);
    this.sorted = undefined;
    onFolded();
    while (database.deleteOldBatches(BATCHES_PER_STEP)) yield;

    for (let index = database.folds % this.foldsPerTurn; index < segments; index += this.foldsPerTurn) {
      const stored = database.readSegment(index);
      database.replaceSegment(index, this.merger.merge(index, stored.entries, stored.changes));
      yield;
    }
  }

  private noChanges(): SegmentChanges {
    return new SegmentChanges(this.segments, this.database.geometry.blockBytes);
  }

  private *sortSteps(changes: SegmentChanges, afterSequence: number, throughSequence: number): Generator<void> {
    const { database } = this;
    for (let sequence = afterSequence; sequence < throughSequence; ) {
      let stepBytes = 0;
      for (const batch of database.readBatches(sequence, throughSequence, BATCHES_PER_STEP)) {
        checkBatch(batch, database.geometry.blockBytes);
        changes.add(batch.records);
        sequence = batch.sequence;
        stepBytes += batch.records.length;
        if (stepBytes < BYTES_PER_STEP) continue;
        stepBytes = 0;
        yield;
      }
      yield;
    }
  }
}
