import { readSync, writeSync } from 'node:fs';
import { UserError } from '../../base/errors.js';
import type { Native } from '../../base/system/native.js';
import { KIB } from '../../base/units.js';
import { In, LARGEST_TRANSFER_BYTES } from './protocol.js';

// The request table is shared memory that the holder keeps along with the connection. The daemon reads each request
// from the kernel straight into a row of it, so whenever the daemon dies, the next one finds every request that was
// taken and not answered. The table is a page of JSON, its header, and then the rows.

/** A later release must go on reading this format, because a device stays attached through an upgrade. */
const FORMAT = 1;
const PAGE_BYTES = 4 * KIB;
const ROW_BYTES = PAGE_BYTES + LARGEST_TRANSFER_BYTES;

/** As many requests as a loop device's queue holds. */
export const TABLE_ROWS = 128;

export interface TableHeader {
  readonly volume: string;
  /** The export's description when it was attached. It changes if anything but a client changes the content. */
  readonly description: string;
  /** The largest size with which the volume has been served. */
  readonly sizeBytes: number;
}

/** The header's last byte is apart from its JSON, because `attach` writes it while the daemon is serving. */
const ONLY_DISCARDS_PUNCH_AT = PAGE_BYTES - 1;

/** Returns the table's descriptor. */
export function createTable(native: Native, header: TableHeader): number {
  const fd = native.createSharedMemory(PAGE_BYTES + TABLE_ROWS * ROW_BYTES);
  writeHeader(fd, header);
  return fd;
}

/** One write within one page, so a kill cannot leave half of it. */
export function writeHeader(fd: number, header: TableHeader): void {
  const text = Buffer.alloc(ONLY_DISCARDS_PUNCH_AT, ' ');
  text.write(JSON.stringify({ ...header, format: FORMAT }));
  writeSync(fd, text, 0, text.length, 0);
}

export function readHeader(fd: number): TableHeader {
  const text = Buffer.alloc(ONLY_DISCARDS_PUNCH_AT);
  readSync(fd, text, 0, text.length, 0);
  const { format, ...header } = JSON.parse(text.toString());
  if (format === FORMAT) return header;
  throw new UserError(
    `Volume "${header.volume}" was attached by a newer release of Thermocline.`,
    'Run that release, or detach the volume and attach it again.',
  );
}

/** Records that the loop device has stopped punching holes to write zeroes. */
export function noteOnlyDiscardsPunch(fd: number): void {
  writeSync(fd, Uint8Array.of(1), 0, 1, ONLY_DISCARDS_PUNCH_AT);
}

export function onlyDiscardsPunch(table: ArrayBuffer): boolean {
  return new Uint8Array(table)[ONLY_DISCARDS_PUNCH_AT] === 1;
}

/** Room for the largest request, placed so that a write's data starts on a page. */
export function rowOf(table: ArrayBuffer, index: number): Uint8Array {
  const dataAt = PAGE_BYTES + index * ROW_BYTES + PAGE_BYTES;
  return new Uint8Array(table, dataAt - In.WRITE_DATA, In.WRITE_DATA + LARGEST_TRANSFER_BYTES);
}
