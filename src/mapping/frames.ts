import { crc32 } from 'node:zlib';
import type { JournalBatch } from './store.js';

/*
 * The journal is a stream of bytes, and a sequence is a position in it. The ring and the copy hold the same stream, cut
 * into frames. A frame is, little-endian:
 *
 *    0  CRC-32 of the rest, seeded with the run's salt and the high bits of the frame's position
 *    4  length of the records (u32)
 *    8  the low 32 bits of the frame's position
 *   12  how far before the frame the journal was known to be synced (u32)
 *   16  trusted sequence (f64)
 *   24  records
 */
export const FRAME_HEADER_BYTES = 24;

export interface Frame extends JournalBatch {
  readonly startSequence: number;
  /** Whatever ends at or before this had been synced, and so cannot be a torn write. */
  readonly syncedSequence: number;
}

function seedOf(salt: number, sequence: number): number {
  return (salt + Math.floor(sequence / 2 ** 32)) >>> 0;
}

function frameAt(bytes: Buffer, at: number, startSequence: number): Frame {
  const frameBytes = FRAME_HEADER_BYTES + bytes.readUInt32LE(at + 4);
  return {
    startSequence,
    sequence: startSequence + frameBytes,
    syncedSequence: startSequence - bytes.readUInt32LE(at + 12),
    trustedSequence: bytes.readDoubleLE(at + 16),
    records: bytes.subarray(at + FRAME_HEADER_BYTES, at + frameBytes),
  };
}

/** Every intact frame in a stretch of the stream, also those behind a gap, in order. */
export function findFrames(bytes: Buffer, firstSequence: number, salt: number): Frame[] {
  const frames: Frame[] = [];
  for (let at = 0; at + FRAME_HEADER_BYTES <= bytes.length; at++) {
    const sequence = firstSequence + at;
    if (bytes[at + 8] !== (sequence & 0xff) || bytes.readUInt32LE(at + 8) !== sequence >>> 0) continue;
    const end = at + FRAME_HEADER_BYTES + bytes.readUInt32LE(at + 4);
    if (end > bytes.length || crc32(bytes.subarray(at + 4, end), seedOf(salt, sequence)) !== bytes.readUInt32LE(at)) {
      continue;
    }
    frames.push(frameAt(bytes, at, sequence));
    at = end - 1;
  }
  return frames;
}

/**
 * Joins consecutive frames into few batches, which spares the store a row for each commit. Recovery divides the
 * journal at a trusted sequence, so `endsBatch` must hold for every sequence that the last one may turn out to be.
 */
export function joinFrames(frames: readonly Frame[], endsBatch: (sequence: number) => boolean): JournalBatch[] {
  const batches: JournalBatch[] = [];
  let first = 0;
  frames.forEach(({ sequence, trustedSequence }, index) => {
    if (index < frames.length - 1 && !endsBatch(sequence)) return;
    const parts = frames.slice(first, index + 1);
    const records = new Uint8Array(parts.reduce((sum, part) => sum + part.records.length, 0));
    let at = 0;
    for (const part of parts) {
      records.set(part.records, at);
      at += part.records.length;
    }
    batches.push({ sequence, trustedSequence, records });
    first = index + 1;
  });
  return batches;
}

const SMALLEST_BUFFER_BYTES = 4096;

/** The end of the stream, in memory. */
export class LogBuffer {
  endSequence: number;
  private firstSequence: number;
  private bytes = Buffer.alloc(SMALLEST_BUFFER_BYTES);

  constructor(
    sequence: number,
    private readonly salt: number,
  ) {
    this.firstSequence = this.endSequence = sequence;
  }

  addFrame(records: Uint8Array, syncedSequence: number, trustedSequence: number): void {
    const sequence = this.endSequence;
    const at = sequence - this.firstSequence;
    const end = at + FRAME_HEADER_BYTES + records.length;
    if (end > this.bytes.length) this.bytes = Buffer.concat([this.bytes], Math.ceil(end * 1.5));
    const { bytes } = this;
    bytes.writeUInt32LE(records.length, at + 4);
    bytes.writeUInt32LE(sequence >>> 0, at + 8);
    bytes.writeUInt32LE(sequence - syncedSequence, at + 12);
    bytes.writeDoubleLE(trustedSequence, at + 16);
    bytes.set(records, at + FRAME_HEADER_BYTES);
    bytes.writeUInt32LE(crc32(bytes.subarray(at + 4, end), seedOf(this.salt, sequence)), at);
    this.endSequence += end - at;
  }

  /** Valid until the next change, as are the records of `framesFrom`. */
  view(sequence: number, endSequence: number): Uint8Array {
    return this.bytes.subarray(sequence - this.firstSequence, endSequence - this.firstSequence);
  }

  framesFrom(sequence: number): Frame[] {
    const frames: Frame[] = [];
    for (let next = sequence; next < this.endSequence; next = frames[frames.length - 1].sequence) {
      frames.push(frameAt(this.bytes, next - this.firstSequence, next));
    }
    return frames;
  }

  forgetBefore(sequence: number): void {
    const kept = this.view(sequence, this.endSequence);
    // A burst of records, as from discarding a volume, must not hold its memory for good.
    const wantedBytes = Math.max(SMALLEST_BUFFER_BYTES, 2 * (this.endSequence - this.firstSequence));
    if (this.bytes.length > 2 * wantedBytes) this.bytes = Buffer.alloc(wantedBytes);
    this.bytes.set(kept);
    this.firstSequence = sequence;
  }
}
