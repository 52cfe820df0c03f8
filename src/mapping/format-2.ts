import { existsSync, readFileSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { KIB } from '../base/units.js';
import { damaged } from './consistency.js';
import type { JournalBatch } from './store.js';

/*
 * Format 2 has today's tables, but numbers its batches one by one and has no ring. It synced the newest batches in the
 * file that now holds the copy. That has two halves, each filled from its start. An entry is, little-endian:
 *   0 CRC-32 of the rest   4 length of the records (u32)   8 sequence (f64)   16 trusted sequence (f64)   24 records
 */
const HALF_BYTES = 512 * KIB;
const HEADER_BYTES = 24;

/** In the metadata while the file may hold batches that SQLite lacks. Its value seeds the checksums. */
export const FORMAT_2_SALT_KEY = 'recent_salt';

/** Every intact entry after a sequence, also those behind a bad one. */
function findEntries(bytes: Buffer, salt: number, afterSequence: number): Map<number, JournalBatch> {
  const batches = new Map<number, JournalBatch>();
  for (let at = 0; at + HEADER_BYTES <= bytes.length; at++) {
    const sequence = bytes.readDoubleLE(at + 8);
    if (!Number.isSafeInteger(sequence) || sequence <= afterSequence) continue;
    const end = at + HEADER_BYTES + bytes.readUInt32LE(at + 4);
    if (end > bytes.length || crc32(bytes.subarray(at + 4, end), salt) !== bytes.readUInt32LE(at)) continue;
    const records = bytes.subarray(at + HEADER_BYTES, end);
    batches.set(sequence, { sequence, trustedSequence: bytes.readDoubleLE(at + 16), records });
    at = end - 1;
  }
  return batches;
}

/** The batches that a crash left in the file, and that follow `sequence` without a gap. */
export function readFormat2Log(path: string, salt: number, sequence: number): JournalBatch[] {
  const bytes = existsSync(path) ? readFileSync(path) : undefined;
  if (bytes?.length !== 2 * HALF_BYTES) throw damaged(`${path}, which holds its last changes, is missing or cut short`);
  const found = findEntries(bytes, salt, sequence);
  const batches: JournalBatch[] = [];
  for (let next = found.get(sequence + 1); next; next = found.get(next.sequence + 1)) batches.push(next);
  // A commit could be called trusted while its sync of this file still ran, but the next began only after that.
  const missingSequence = sequence + batches.length + 1;
  const trusted = [...found.values()].map(({ trustedSequence }) => trustedSequence);
  if (new Set(trusted.filter((each) => each >= missingSequence)).size > 1) {
    throw damaged(`batch ${missingSequence} in ${path} had been synced, and fails its checksum`);
  }
  return batches;
}
