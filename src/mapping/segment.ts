import { KeyIndex } from '../base/structures/key-index.js';
import { Columns, gapBytesOf, storedEntryBytes } from './columns.js';
import { checkEntries, damaged } from './consistency.js';
import { DROP_ALL_CLEAN, POWER_WAS_CUT, RecordReader, RecordWriter, setRecordBytes } from './records.js';
import type { Geometry } from './store.js';

/* The mapping is cut into segments by key, so that a request needs only its own to be loaded. */

const SLOTS_PER_SEGMENT = 16_384;
/** Runs of this many keys share a segment. Like the rest of `segmentOf`, it is part of the stored format. */
export const SEGMENT_RUN_KEYS = 1024;

export function segmentCount({ slots }: Geometry): number {
  return Math.ceil(slots / SLOTS_PER_SEGMENT);
}

export function segmentOf(key: number, segments: number): number {
  const run = Math.floor(key / SEGMENT_RUN_KEYS);
  const hash = Math.imul((run >>> 0) ^ Math.imul((run / 2 ** 32) | 0, 0x85ebca6b), 0x9e3779b1);
  return Math.floor(((hash >>> 0) / 2 ** 32) * segments);
}

/** Records, sorted by the segment that they change. */
export class SegmentChanges {
  private readonly writers: (RecordWriter | undefined)[];
  private readonly gapBytes: number;

  constructor(segments: number, blockBytes: number) {
    this.writers = new Array(segments).fill(undefined);
    this.gapBytes = gapBytesOf(blockBytes);
  }

  add(records: Uint8Array): void {
    const { writers } = this;
    const reader = new RecordReader(records, this.gapBytes);
    while (reader.next()) {
      if (reader.type === POWER_WAS_CUT) continue;
      if (reader.type !== DROP_ALL_CLEAN) this.addTo(segmentOf(reader.key, writers.length), reader);
      else for (let index = 0; index < writers.length; index++) this.addTo(index, reader);
    }
  }

  /** Valid until the next change. */
  of(index: number): Uint8Array {
    return this.writers[index]?.view() ?? new Uint8Array(0);
  }

  forget(index: number): void {
    this.writers[index]?.dispose();
    this.writers[index] = undefined;
  }

  private addTo(index: number, reader: RecordReader): void {
    this.writers[index] ??= new RecordWriter();
    this.writers[index].copy(reader);
  }
}

/** Applies records to encoded segments, in memory that it keeps from one to the next. */
export class SegmentMerger {
  private columns: Columns;
  private index: KeyIndex;

  constructor(
    private readonly geometry: Geometry,
    private readonly segments: number,
  ) {
    this.columns = new Columns(0, geometry.blockBytes);
    this.index = new KeyIndex(this.columns.keys);
  }

  /** Throws unless the result makes sense. */
  merge(number: number, entries: Uint8Array, changes: readonly Uint8Array[]): Uint8Array {
    const { blockBytes } = this.geometry;
    let count = entries.length / storedEntryBytes(blockBytes);
    if (!Number.isInteger(count)) throw damaged(`checkpoint segment ${number} has the wrong length`);
    const changedBytes = changes.reduce((sum, records) => sum + records.length, 0);
    this.makeRoom(count + Math.ceil(changedBytes / setRecordBytes(gapBytesOf(blockBytes))));
    const { columns, index } = this;
    columns.load(0, entries);
    for (let entry = 0; entry < count; entry++) {
      if (index.addIfNew(entry) !== entry) throw damaged('it holds one block twice');
    }
    for (const records of changes) {
      const reader = new RecordReader(records, columns.gapBytes);
      while (reader.next()) {
        if (reader.type === DROP_ALL_CLEAN) {
          for (let entry = 0; entry < count; entry++) reader.applyTo(columns, entry);
          continue;
        }
        if (reader.isSet) columns.keys[count] = reader.key;
        const entry = reader.isSet ? index.addIfNew(count) : index.find(reader.key);
        if (entry === count) count++;
        if (entry >= 0) reader.applyTo(columns, entry);
      }
    }
    if (changedBytes > 0) count = this.closeHoles(count);
    checkEntries(columns, count, this.geometry, (key) => segmentOf(key, this.segments) === number);
    return columns.encode(count);
  }

  private makeRoom(entries: number): void {
    if (entries <= this.columns.entries) {
      this.index.clear();
      return;
    }
    this.columns = new Columns(Math.ceil(entries * 1.25), this.geometry.blockBytes);
    this.index = new KeyIndex(this.columns.keys);
  }

  private closeHoles(count: number): number {
    const { columns } = this;
    let end = count;
    for (let entry = end - 1; entry >= 0; entry--) {
      if (columns.states[entry] === 0) columns.copyEntry(entry, columns, --end);
    }
    return end;
  }
}
