import { crc32 } from 'node:zlib';
import { KIB } from '../base/units.js';
import type { Batch } from './store.js';

/*
 * The file of recent batches has two halves, each filled from its start. An entry is, little-endian:
 *   0 CRC-32 of the rest   4 length of the records (u32)   8 sequence (f64)   16 trusted sequence (f64)   24 records
 * Each run of the daemon seeds the CRC with a new salt, so that what an earlier run left is never taken for its own.
 */
export const HALF_BYTES = 512 * KIB;
const HEADER_BYTES = 24;

export function recentPath(mappingPath: string): string {
  return `${mappingPath}-recent`;
}

export function encodeEntry({ sequence, trustedSequence, records }: Batch, salt: number): Buffer {
  const entry = Buffer.allocUnsafe(HEADER_BYTES + records.length);
  entry.writeUInt32LE(records.length, 4);
  entry.writeDoubleLE(sequence, 8);
  entry.writeDoubleLE(trustedSequence, 16);
  entry.set(records, HEADER_BYTES);
  entry.writeUInt32LE(crc32(entry.subarray(4), salt), 0);
  return entry;
}

/** As far as they are intact. */
export function decodeEntries(entries: Uint8Array, salt: number): Batch[] {
  const bytes = Buffer.from(entries.buffer, entries.byteOffset, entries.length);
  const batches: Batch[] = [];
  for (let start = 0, end = 0; start + HEADER_BYTES <= bytes.length; start = end) {
    end = start + HEADER_BYTES + bytes.readUInt32LE(start + 4);
    if (end > bytes.length || crc32(bytes.subarray(start + 4, end), salt) !== bytes.readUInt32LE(start)) break;
    const [sequence, trustedSequence] = [bytes.readDoubleLE(start + 8), bytes.readDoubleLE(start + 16)];
    batches.push({ sequence, trustedSequence, records: bytes.subarray(start + HEADER_BYTES, end) });
  }
  return batches;
}

/** The batches that follow `sequence` without a gap. */
export function batchesAfter(sequence: number, batches: readonly Batch[]): Batch[] {
  const bySequence = new Map(batches.map((batch) => [batch.sequence, batch]));
  const following: Batch[] = [];
  for (let next = bySequence.get(sequence + 1); next; next = bySequence.get(next.sequence + 1)) following.push(next);
  return following;
}
