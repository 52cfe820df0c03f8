import { endianness } from 'node:os';
import { KIB } from '../../base/units.js';

// From linux/fuse.h. Numbers are in the host's byte order.

export const LITTLE_ENDIAN = endianness() === 'LE';

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  INIT: 26,
  INTERRUPT: 36,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
} as const;

/** Where a request's fields are. Every request has the first three, and the others follow the header. */
export const In = {
  OPCODE: 4,
  UNIQUE: 8,
  NODE: 16,
  BODY: 40,
  OFFSET: 48,
  SIZE: 56,
  FALLOCATE_MODE: 64,
  WRITE_DATA: 80,
} as const;

/** Where the fields of a reply's header are. */
export const Out = { LENGTH: 0, ERROR: 4, UNIQUE: 8, BODY: 16 } as const;

/** Set in a request's `unique`, it names the INTERRUPT of that request. */
export const INTERRUPT_BIT = 1n;

/** From linux/falloc.h. */
export const Fallocate = { KEEP_SIZE: 0x01, PUNCH_HOLE: 0x02, ZERO_RANGE: 0x10 } as const;

/** The kernel splits a longer read or write into requests that run side by side. */
export const LARGEST_TRANSFER_BYTES = 128 * KIB;

/**
 * The size that the file claims. The loop device shows only its start, so a volume grows without the kernel's cached
 * size having to change.
 */
export const FILE_BYTES = 2 ** 52;

/**
 * The end of the file is a scratch range, on which `attach` tries out the loop driver. Zeroes written there go nowhere.
 * It reads as the start of the volume, so that whatever the kernel caches meanwhile stays true afterwards.
 */
export const SCRATCH_BYTES = 64 * KIB;
export const SCRATCH_OFFSET_BYTES = FILE_BYTES - SCRATCH_BYTES;

/** Exact up to 2 ** 53, and makes no bigint. */
export function readUint64(view: DataView, at: number): number {
  const first = view.getUint32(at, LITTLE_ENDIAN);
  const second = view.getUint32(at + 4, LITTLE_ENDIAN);
  return LITTLE_ENDIAN ? second * 2 ** 32 + first : first * 2 ** 32 + second;
}
