import { Columns, DIRTY, gapBytesOf, MAPPED } from './columns.js';
import { damaged } from './consistency.js';
import type { MappingDatabase } from './database.js';
import { DROP, MARK_CLEAN, RecordWriter, SET_CLEAN, SET_DIRTY } from './records.js';
import { SegmentMerger, segmentCount, segmentOf } from './segment.js';
import { blockCellsOf } from './shape.js';
import type { JournalBatch } from './store.js';

/*
 * Format 1 has one numbered entry for each slot, and every slot holds one plain block. A segment is 16,384 entries in
 * a row, as `Columns` without the shapes. A record is a type (u8) and an entry (u32); the two SET types go on with the
 * slot (u32), its checksum (u32), the block key (f64) and the gap bits. A segment may be ahead of the checkpoint's
 * sequence: replaying the journal over it still ends in the same state.
 */
const SEGMENT_ENTRIES = 16_384;
const SHORT_BYTES = 5;
const SET_BYTES = 21;
const BATCHES_PER_READ = 4096;

/** A mapping of format 1, read into memory in today's terms. */
export class Format1Mapping {
  readonly columns: Columns;
  private readonly blockCells: number;
  private sequence: number;

  constructor(private readonly database: MappingDatabase) {
    const { slots, blockBytes } = database.geometry;
    this.columns = new Columns(slots, blockBytes);
    this.blockCells = blockCellsOf(blockBytes);
    this.sequence = database.checkpointSequence;
    for (let first = 0; first < slots; first += SEGMENT_ENTRIES) this.loadSegment(first, slots - first);
  }

  /** Applies the journal up to a batch. `onBatch` gets each in today's records. */
  replay(throughSequence: number, onBatch?: (batch: JournalBatch) => void): void {
    const writer = onBatch && new RecordWriter();
    while (this.sequence < throughSequence) {
      for (const batch of this.database.readBatches(this.sequence, throughSequence, BATCHES_PER_READ)) {
        this.apply(batch, writer);
        if (writer) onBatch({ ...batch, records: writer.take() });
        this.sequence = batch.sequence;
      }
    }
  }

  /** The encoded segments of today's format, in order. */
  *segments(): Generator<Uint8Array> {
    const { geometry } = this.database;
    const { columns } = this;
    const segments = segmentCount(geometry);
    const merger = new SegmentMerger(geometry, segments);
    const counts = new Uint32Array(segments);
    const firsts = new Uint32Array(segments);
    const next = new Uint32Array(columns.entries);
    for (let entry = columns.entries - 1; entry >= 0; entry--) {
      if (columns.states[entry] === 0) continue;
      const index = segmentOf(columns.keys[entry], segments);
      next[entry] = firsts[index];
      firsts[index] = entry;
      counts[index]++;
    }
    for (let index = 0; index < segments; index++) {
      const segment = new Columns(counts[index], geometry.blockBytes);
      for (let at = 0, entry = firsts[index]; at < segment.entries; at++, entry = next[entry]) {
        segment.copyEntry(at, columns, entry);
      }
      yield merger.merge(index, segment.encode(segment.entries), []);
    }
  }

  private loadSegment(first: number, remaining: number): void {
    const { columns } = this;
    const number = first / SEGMENT_ENTRIES;
    const count = Math.min(SEGMENT_ENTRIES, remaining);
    const bytes = this.database.readFormat1Segment(number);
    if (bytes.length === 0) return;
    if (bytes.length !== count * (17 + columns.gapBytes)) {
      throw damaged(`checkpoint segment ${number} has the wrong length`);
    }
    columns.load(first, bytes, count);
    for (let entry = first; entry < first + count; entry++) this.setSlot(entry, columns.slots[entry]);
  }

  private setSlot(entry: number, slot: number): void {
    if (slot >= this.columns.entries) throw damaged(`entry ${entry} makes no sense`);
    this.columns.slots[entry] = slot * this.blockCells;
  }

  private apply({ sequence, trustedSequence, records }: JournalBatch, writer: RecordWriter | undefined): void {
    const { columns } = this;
    const gapBytes = gapBytesOf(this.database.geometry.blockBytes);
    const bytes = Buffer.from(records.buffer, records.byteOffset, records.length);
    const nonsense = (): Error => damaged(`journal batch ${sequence} makes no sense`);
    if (trustedSequence >= sequence) throw nonsense();
    for (let start = 0, end = 0; start < bytes.length; start = end) {
      const type = bytes[start];
      const isSet = type === SET_CLEAN || type === SET_DIRTY;
      end = start + (isSet ? SET_BYTES + gapBytes : SHORT_BYTES);
      const entry = end <= bytes.length ? bytes.readUInt32LE(start + 1) : columns.entries;
      if (entry >= columns.entries) throw nonsense();
      if (isSet) {
        this.setSlot(entry, bytes.readUInt32LE(start + 5));
        columns.checksums[entry] = bytes.readUInt32LE(start + 9);
        columns.keys[entry] = bytes.readDoubleLE(start + 13);
        columns.states[entry] = type === SET_DIRTY ? MAPPED | DIRTY : MAPPED;
        columns.gaps.set(bytes.subarray(start + SET_BYTES, end), entry * gapBytes);
        writer?.set(columns, entry);
      } else if (type === DROP || type === MARK_CLEAN) {
        if (columns.states[entry] !== 0) writer?.short(type, columns.keys[entry]);
        columns.states[entry] &= type === DROP ? 0 : MAPPED;
      } else {
        throw nonsense();
      }
    }
  }
}

/**
 * Rewrites a mapping of format 1 in one transaction, so that a power cut leaves either format whole. No block moves on
 * the SSD, and the unflushed tail stays a tail, for recovery to judge.
 */
export function migrateFormat1(database: MappingDatabase): void {
  const { sequence, trustedSequence } = database.journalExtent();
  const old = new Format1Mapping(database);
  old.replay(trustedSequence);
  database.upgrade(trustedSequence, old.segments(), () =>
    old.replay(sequence, (batch) => database.writeBatch(batch, batch.sequence - 1)),
  );
}
