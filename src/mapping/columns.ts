import { onHugePages } from '../base/memory/huge-pages.js';
import { SECTOR_BYTES } from '../base/units.js';
import type { Geometry } from './store.js';

/** The stored bits of an entry's state. */
export const MAPPED = 1;
export const DIRTY = 2;

/** A mapping has at most this many entries for each block that its SSD holds uncompressed. */
const ENTRIES_PER_SLOT = 3;
/** Node 20 allows no typed array more elements, and `gaps` has the most. */
const LONGEST_ARRAY = 2 ** 32;

export function mostEntries({ slots, blockBytes }: Geometry): number {
  return Math.min(slots * ENTRIES_PER_SLOT, LONGEST_ARRAY / gapBytesOf(blockBytes), 2 ** 31 - 1);
}

export function gapBytesOf(blockBytes: number): number {
  return blockBytes / SECTOR_BYTES / 8;
}

export function storedEntryBytes(blockBytes: number): number {
  return 18 + gapBytesOf(blockBytes);
}

/** Entries, one array per field. Encoded, they are a stretch of each array in turn, little-endian. */
export class Columns {
  readonly keys: Float64Array;
  readonly slots: Uint32Array;
  readonly checksums: Uint32Array;
  readonly states: Uint8Array;
  /** A bit for each sector that the slot does not hold, so a whole block is all zeros. */
  readonly gaps: Uint8Array;
  readonly shapes: Uint8Array;
  readonly gapBytes: number;

  /** An entry costs no memory until it, or one near it, is used. */
  constructor(
    readonly entries: number,
    private readonly blockBytes: number,
  ) {
    this.gapBytes = gapBytesOf(blockBytes);
    this.keys = new Float64Array(entries);
    this.slots = new Uint32Array(entries);
    this.checksums = new Uint32Array(entries);
    this.states = new Uint8Array(entries);
    this.gaps = new Uint8Array(entries * this.gapBytes);
    this.shapes = new Uint8Array(entries);
    for (const column of this.all) onHugePages(column);
  }

  gapsOf(entry: number): bigint {
    let gaps = 0n;
    for (let byte = 0; byte < this.gapBytes; byte++) {
      const bits = this.gaps[entry * this.gapBytes + byte];
      if (bits !== 0) gaps |= BigInt(bits) << BigInt(8 * byte);
    }
    return gaps;
  }

  setGaps(entry: number, gaps: bigint): void {
    for (let byte = 0; byte < this.gapBytes; byte++) {
      this.gaps[entry * this.gapBytes + byte] = gaps === 0n ? 0 : Number((gaps >> BigInt(8 * byte)) & 0xffn);
    }
  }

  copyEntry(entry: number, from: Columns, fromEntry: number): void {
    this.keys[entry] = from.keys[fromEntry];
    this.slots[entry] = from.slots[fromEntry];
    this.checksums[entry] = from.checksums[fromEntry];
    this.states[entry] = from.states[fromEntry];
    this.shapes[entry] = from.shapes[fromEntry];
    for (let byte = 0; byte < this.gapBytes; byte++) {
      this.gaps[entry * this.gapBytes + byte] = from.gaps[fromEntry * this.gapBytes + byte];
    }
  }

  /** The first `count` entries, in a buffer of their own. */
  encode(count: number): Uint8Array {
    const bytes = new Uint8Array(count * storedEntryBytes(this.blockBytes));
    let position = 0;
    for (const stretch of this.stretches(0, count)) {
      bytes.set(stretch, position);
      position += stretch.length;
    }
    return bytes;
  }

  countIn(bytes: Uint8Array): number {
    return bytes.length / storedEntryBytes(this.blockBytes);
  }

  /** Decodes entries to `first` and on. Columns that the bytes end before are left as they are. */
  load(first: number, bytes: Uint8Array, count = this.countIn(bytes)): void {
    let position = 0;
    for (const stretch of this.stretches(first, count)) {
      stretch.set(bytes.subarray(position, position + stretch.length));
      position += stretch.length;
    }
  }

  private get all(): ArrayBufferView[] {
    return [this.keys, this.slots, this.checksums, this.states, this.gaps, this.shapes];
  }

  private stretches(first: number, count: number): Uint8Array[] {
    return this.all.map((column) => {
      const entryBytes = column.byteLength / Math.max(1, this.entries);
      return new Uint8Array(column.buffer, first * entryBytes, count * entryBytes);
    });
  }
}
