import { Columns, gapBytesOf, SEGMENT_ENTRIES } from './columns.js';
import type { MappingDatabase } from './database.js';
import { applyRecords, RecordReader, RecordWriter } from './records.js';

const BATCHES_PER_STEP = 256;

/**
 * Folds the journal, up to a trusted batch, into the segments. It works on what is stored, so the thread that
 * serves hits takes no part. Each step is short and may be the last before a crash. Returns the bytes folded.
 */
export function* checkpointSteps(database: MappingDatabase, throughSequence: number): Generator<void, number> {
  const { blockBytes, slots } = database.geometry;
  const changes = new Map<number, RecordWriter>();
  let recordBytes = 0;
  for (let next = database.checkpointSequence + 1; next <= throughSequence; next += BATCHES_PER_STEP) {
    for (const { records } of database.readBatches(next, Math.min(BATCHES_PER_STEP, throughSequence - next + 1))) {
      recordBytes += records.length;
      sortBySegment(new RecordReader(records, gapBytesOf(blockBytes)), changes);
    }
    yield;
  }

  for (const [index, writer] of changes) {
    const firstEntry = index * SEGMENT_ENTRIES;
    const segment = new Columns(Math.min(SEGMENT_ENTRIES, slots - firstEntry), blockBytes);
    segment.loadSegment(0, database.readSegment(index));
    applyRecords(segment, writer.view(), firstEntry);
    database.writeSegment(index, segment.encodeSegment(0));
    changes.delete(index);
    writer.dispose();
    yield;
  }

  database.advanceCheckpoint(throughSequence);
  while (database.deleteOldBatches(BATCHES_PER_STEP)) yield;
  return recordBytes;
}

function sortBySegment(reader: RecordReader, changes: Map<number, RecordWriter>): void {
  while (reader.next()) {
    const index = Math.floor(reader.entry / SEGMENT_ENTRIES);
    let writer = changes.get(index);
    if (!writer) {
      writer = new RecordWriter();
      changes.set(index, writer);
    }
    writer.copy(reader);
  }
}
