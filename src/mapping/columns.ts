import { native } from '../base/native.js';
import { MIB, SECTOR_BYTES } from '../base/units.js';

/** The stored bits of an entry's state. */
export const MAPPED = 1;
export const DIRTY = 2;

/** Entries per checkpoint segment. Part of the stored format. */
export const SEGMENT_ENTRIES = 16_384;

/** A checkpoint starts when the journal is this share of the mapping's size. */
export const CHECKPOINT_SHARE = 1 / 8;

/** From this size, huge pages spare recovery most of its page faults, and hits their TLB misses. */
const LARGE_COLUMN_BYTES = 8 * MIB;

export function gapBytesOf(blockBytes: number): number {
  return blockBytes / SECTOR_BYTES / 8;
}

export function storedEntryBytes(blockBytes: number): number {
  return 17 + gapBytesOf(blockBytes);
}

export function segmentCount(entries: number): number {
  return Math.ceil(entries / SEGMENT_ENTRIES);
}

/** The mapping's entries, one array per field. A segment is a stretch of each array in turn, little-endian. */
export class Columns {
  readonly keys: Float64Array;
  readonly slots: Uint32Array;
  readonly checksums: Uint32Array;
  readonly states: Uint8Array;
  /** A bit for each sector that the slot does not hold, so a whole block is all zeros. */
  readonly gaps: Uint8Array;
  readonly gapBytes: number;

  constructor(
    readonly entries: number,
    blockBytes: number,
  ) {
    this.gapBytes = gapBytesOf(blockBytes);
    this.keys = new Float64Array(entries);
    this.slots = new Uint32Array(entries);
    this.checksums = new Uint32Array(entries);
    this.states = new Uint8Array(entries);
    this.gaps = new Uint8Array(entries * this.gapBytes);
    for (const { buffer } of this.all) if (buffer.byteLength >= LARGE_COLUMN_BYTES) native?.preferHugePages(buffer);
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

  segmentBytes(index: number): number {
    return this.stretchesOf(index).reduce((sum, stretch) => sum + stretch.length, 0);
  }

  encodeSegment(index: number): Uint8Array {
    return Buffer.concat(this.stretchesOf(index));
  }

  loadSegment(index: number, bytes: Uint8Array): void {
    let position = 0;
    for (const stretch of this.stretchesOf(index)) {
      stretch.set(bytes.subarray(position, position + stretch.length));
      position += stretch.length;
    }
  }

  private get all(): ArrayBufferView[] {
    return [this.keys, this.slots, this.checksums, this.states, this.gaps];
  }

  private stretchesOf(index: number): Uint8Array[] {
    const first = index * SEGMENT_ENTRIES;
    const count = Math.min(SEGMENT_ENTRIES, this.entries - first);
    return this.all.map((column) => {
      const entryBytes = column.byteLength / this.entries;
      return new Uint8Array(column.buffer, first * entryBytes, count * entryBytes);
    });
  }
}
