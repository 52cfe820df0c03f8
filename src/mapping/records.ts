import { freeBuffer } from '../base/free-buffer.js';
import { type Columns, DIRTY, MAPPED } from './columns.js';

/*
 * A record is a type (u8) and an entry (u32), little-endian. The two SET types go on with the slot (u32), its
 * checksum (u32), the block key (f64) and the gap bits. Replaying records over a later state of the same entries
 * ends in the same state, which lets a checkpoint be written one segment at a time.
 */
const SET_CLEAN = 1;
export const SET_DIRTY = 2;
export const DROP = 3;
export const MARK_CLEAN = 4;

const SHORT_BYTES = 5;
const SET_BYTES = 21;

export class RecordWriter {
  private bytes = Buffer.alloc(256);
  length = 0;

  set(columns: Columns, entry: number): void {
    const { gapBytes } = columns;
    const start = this.begin(columns.states[entry] & DIRTY ? SET_DIRTY : SET_CLEAN, entry, SET_BYTES + gapBytes);
    this.bytes.writeUInt32LE(columns.slots[entry], start + 5);
    this.bytes.writeUInt32LE(columns.checksums[entry], start + 9);
    this.bytes.writeDoubleLE(columns.keys[entry], start + 13);
    for (let byte = 0; byte < gapBytes; byte++) {
      this.bytes[start + SET_BYTES + byte] = columns.gaps[entry * gapBytes + byte];
    }
  }

  short(type: typeof DROP | typeof MARK_CLEAN, entry: number): void {
    this.begin(type, entry, SHORT_BYTES);
  }

  /** Adds the record that the reader stands on. */
  copy(reader: RecordReader): void {
    const start = this.grow(reader.end - reader.start);
    for (let from = reader.start; from < reader.end; from++)
      this.bytes[start + from - reader.start] = reader.bytes[from];
  }

  /** The records so far, valid until the next change. */
  view(): Uint8Array {
    return this.bytes.subarray(0, this.length);
  }

  /** Hands over the records so far and starts afresh. */
  take(): Uint8Array {
    const records = new Uint8Array(this.view());
    this.length = 0;
    return records;
  }

  /** Gives up its memory. It cannot be used again. */
  dispose(): void {
    freeBuffer(this.bytes);
  }

  private begin(type: number, entry: number, recordBytes: number): number {
    const start = this.grow(recordBytes);
    this.bytes[start] = type;
    this.bytes.writeUInt32LE(entry, start + 1);
    return start;
  }

  private grow(recordBytes: number): number {
    if (this.length + recordBytes > this.bytes.length) {
      const larger = Buffer.alloc(Math.ceil(this.bytes.length * 1.5));
      larger.set(this.bytes);
      freeBuffer(this.bytes);
      this.bytes = larger;
    }
    this.length += recordBytes;
    return this.length - recordBytes;
  }
}

/** A cursor over records: `while (reader.next())`. */
export class RecordReader {
  private readonly view: DataView;
  type = 0;
  entry = 0;
  start = 0;
  end = 0;

  constructor(
    readonly bytes: Uint8Array,
    private readonly gapBytes: number,
  ) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  next(): boolean {
    if (this.end >= this.bytes.length) return false;
    this.start = this.end;
    this.type = this.bytes[this.start];
    this.entry = this.view.getUint32(this.start + 1, true);
    this.end = this.start + (this.isSet ? SET_BYTES + this.gapBytes : SHORT_BYTES);
    return true;
  }

  get isSet(): boolean {
    return this.type === SET_CLEAN || this.type === SET_DIRTY;
  }

  get slot(): number {
    return this.view.getUint32(this.start + 5, true);
  }

  get checksum(): number {
    return this.view.getUint32(this.start + 9, true);
  }

  get key(): number {
    return this.view.getFloat64(this.start + 13, true);
  }

  applyTo(columns: Columns, entry: number): void {
    if (!this.isSet) {
      columns.states[entry] &= this.type === DROP ? 0 : MAPPED;
      return;
    }
    columns.states[entry] = this.type === SET_DIRTY ? MAPPED | DIRTY : MAPPED;
    columns.slots[entry] = this.slot;
    columns.checksums[entry] = this.checksum;
    columns.keys[entry] = this.key;
    for (let byte = 0; byte < this.gapBytes; byte++) {
      columns.gaps[entry * this.gapBytes + byte] = this.bytes[this.start + SET_BYTES + byte];
    }
  }
}

/** `firstEntry`: the entry that the columns start at. */
export function applyRecords(columns: Columns, records: Uint8Array, firstEntry = 0): void {
  const reader = new RecordReader(records, columns.gapBytes);
  while (reader.next()) reader.applyTo(columns, reader.entry - firstEntry);
}

/** Whether the bytes are whole records, of known types and for entries that exist. */
export function areWellFormed(records: Uint8Array, { entries, gapBytes }: Columns): boolean {
  const reader = new RecordReader(records, gapBytes);
  while (reader.end + SHORT_BYTES <= records.length && reader.next()) {
    if (reader.type < SET_CLEAN || reader.type > MARK_CLEAN || reader.entry >= entries) return false;
  }
  return reader.end === records.length;
}

export function dirtyEntriesIn(records: Uint8Array, gapBytes: number): number[] {
  const entries: number[] = [];
  const reader = new RecordReader(records, gapBytes);
  while (reader.next()) if (reader.type === SET_DIRTY) entries.push(reader.entry);
  return entries;
}
