import { freeBuffer } from '../base/memory/free-buffer.js';
import { type Columns, DIRTY, MAPPED } from './columns.js';

/*
 * A record is a type (u8) and a block key (f64), little-endian. The two SET types go on with the slot (u32), its
 * checksum (u32), the shape (u8) and the gap bits.
 */
export const SET_CLEAN = 1;
export const SET_DIRTY = 2;
export const DROP = 3;
export const MARK_CLEAN = 4;
/** What recovery puts in place of a torn write. */
export const DROP_IF_CLEAN = 5;
/** Drops every clean entry of the mapping, whatever its own key. Recovery adds it when drops may have been lost. */
export const DROP_ALL_CLEAN = 6;
/** Changes nothing. It says that the slots named before it have been through a power cut, so what they hold is durable. */
export const POWER_WAS_CUT = 7;

const SHORT_BYTES = 9;
const SET_BYTES = 18;
const FIRST_BYTES = 256;
const WORTH_FREEING_BYTES = 65_536;

export function setRecordBytes(gapBytes: number): number {
  return SET_BYTES + gapBytes;
}

export class RecordWriter {
  private bytes = Buffer.alloc(FIRST_BYTES);
  length = 0;

  set(columns: Columns, entry: number): void {
    const { gapBytes } = columns;
    const type = columns.states[entry] & DIRTY ? SET_DIRTY : SET_CLEAN;
    const start = this.begin(type, columns.keys[entry], SET_BYTES + gapBytes);
    this.bytes.writeUInt32LE(columns.slots[entry], start + 9);
    this.bytes.writeUInt32LE(columns.checksums[entry], start + 13);
    this.bytes[start + 17] = columns.shapes[entry];
    for (let byte = 0; byte < gapBytes; byte++) {
      this.bytes[start + SET_BYTES + byte] = columns.gaps[entry * gapBytes + byte];
    }
  }

  short(type: number, key: number): void {
    this.begin(type, key, SHORT_BYTES);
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

  clear(): void {
    this.length = 0;
    if (this.bytes.length < WORTH_FREEING_BYTES) return;
    this.dispose();
    this.bytes = Buffer.alloc(FIRST_BYTES);
  }

  /** Hands over the records so far and starts afresh. */
  take(): Uint8Array {
    const records = new Uint8Array(this.view());
    this.length = 0;
    return records;
  }

  /** Gives up its memory. It cannot be used again. */
  dispose(): void {
    if (this.bytes.length >= WORTH_FREEING_BYTES) freeBuffer(this.bytes);
  }

  private begin(type: number, key: number, recordBytes: number): number {
    const start = this.grow(recordBytes);
    this.bytes[start] = type;
    this.bytes.writeDoubleLE(key, start + 1);
    return start;
  }

  private grow(recordBytes: number): number {
    if (this.length + recordBytes > this.bytes.length) {
      const larger = Buffer.alloc(Math.ceil(this.bytes.length * 1.5));
      larger.set(this.bytes);
      this.dispose();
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
  key = 0;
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
    this.key = this.view.getFloat64(this.start + 1, true);
    this.end = this.start + (this.isSet ? SET_BYTES + this.gapBytes : SHORT_BYTES);
    return true;
  }

  get isSet(): boolean {
    return this.type === SET_CLEAN || this.type === SET_DIRTY;
  }

  get slot(): number {
    return this.view.getUint32(this.start + 9, true);
  }

  get checksum(): number {
    return this.view.getUint32(this.start + 13, true);
  }

  get shape(): number {
    return this.bytes[this.start + 17];
  }

  /** The entry must be one that the record concerns. */
  applyTo(columns: Columns, entry: number): void {
    if (!this.isSet) {
      if (this.type === MARK_CLEAN) columns.states[entry] &= MAPPED;
      else if (this.type === DROP || columns.states[entry] === MAPPED) columns.states[entry] = 0;
      return;
    }
    columns.states[entry] = this.type === SET_DIRTY ? MAPPED | DIRTY : MAPPED;
    columns.slots[entry] = this.slot;
    columns.checksums[entry] = this.checksum;
    columns.shapes[entry] = this.shape;
    for (let byte = 0; byte < this.gapBytes; byte++) {
      columns.gaps[entry * this.gapBytes + byte] = this.bytes[this.start + SET_BYTES + byte];
    }
  }
}

/** Whether the bytes are whole records of known types. */
export function areWellFormed(records: Uint8Array, gapBytes: number): boolean {
  const reader = new RecordReader(records, gapBytes);
  while (reader.end + SHORT_BYTES <= records.length && reader.next()) {
    if (reader.type < SET_CLEAN || reader.type > POWER_WAS_CUT) return false;
  }
  return reader.end === records.length;
}

export function dirtyKeysIn(records: Uint8Array, gapBytes: number): number[] {
  const keys: number[] = [];
  const reader = new RecordReader(records, gapBytes);
  while (reader.next()) if (reader.type === SET_DIRTY) keys.push(reader.key);
  return keys;
}

export function hasRecord(records: Uint8Array, gapBytes: number, type: number): boolean {
  const reader = new RecordReader(records, gapBytes);
  while (reader.next()) if (reader.type === type) return true;
  return false;
}
