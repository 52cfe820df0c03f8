import { closeSync, constants, openSync, readSync } from 'node:fs';
import { codeOf, UserError } from '../base/errors.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { type FileExtent, type Native, native, nativeProblem } from '../base/system/native.js';
import { unlessGone } from './layout.js';

// From linux/fiemap.h.
const EXTENT_UNKNOWN = 0x2;
const EXTENT_DATA_ENCRYPTED = 0x80;
const EXTENT_NOT_ALIGNED = 0x100;
const EXTENT_UNWRITTEN = 0x800;
const EXTENT_SHARED = 0x2000;

export interface Extent extends Omit<FileExtent, 'flags'> {
  /** Allocated, but read as zeroes whatever the disk holds. */
  readonly isUnwritten: boolean;
}

export interface FileExtents {
  readonly extents: readonly Extent[];
  /** False while delayed allocation has yet to place some of the file. */
  readonly isAllocated: boolean;
  /** Writeback may change the extents some time after a write, which leaves no sign in the inode. */
  readonly mayChangeLate: boolean;
  readonly isUnderFscrypt: boolean;
}

export function requireAddon(): Native {
  if (native) return native;
  throw new UserError(`The agent cannot map files: ${nativeProblem}.`, 'The daemon works without it, but unhinted.');
}

/** No file stays open: that would keep the volume from being unmounted. */
function withFile<T>(path: string, use: (descriptor: number) => T, flags = 0): T | undefined {
  return unlessGone(() => {
    const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | flags);
    try {
      return use(descriptor);
    } finally {
      closeSync(descriptor);
    }
  });
}

/** Zeroes stand for what is not there. */
export function readBytes(path: string, offsetBytes: number, lengthBytes: number): Buffer {
  const bytes = Buffer.alloc(lengthBytes);
  withFile(path, (descriptor) => readSync(descriptor, bytes, 0, lengthBytes, offsetBytes));
  return bytes;
}

/**
 * As `readBytes`, for multiples of 4 KiB. A file that a server writes with direct I/O must stay out of the page cache,
 * where its pages would go stale and slow those writes.
 */
export function readDirectly(path: string, offsetBytes: number, lengthBytes: number): Buffer {
  const aligned = ioBuffers.take(lengthBytes).fill(0);
  try {
    withFile(path, (descriptor) => readSync(descriptor, aligned, 0, lengthBytes, offsetBytes), constants.O_DIRECT);
    return Buffer.from(aligned);
  } catch (error) {
    if (codeOf(error) !== 'EINVAL') throw error;
    return readBytes(path, offsetBytes, lengthBytes);
  } finally {
    ioBuffers.give(aligned);
  }
}

/** The lines of a pid file, or the like. */
export function readShortLines(path: string): string[] {
  return readBytes(path, 0, 4096).toString().replace(/\0.*/s, '').split(/\r?\n/);
}

/** The file is not synced first: that would send temporary data to the disk that might never have gone there. */
export function extentsOf(path: string): FileExtents | undefined {
  const found = withFile(path, (descriptor) => requireAddon().fileExtents(descriptor));
  if (!found) return undefined;
  const extents: Extent[] = [];
  for (const { flags, ...extent } of found) {
    if (flags & (EXTENT_UNKNOWN | EXTENT_NOT_ALIGNED)) continue;
    const last = extents.at(-1);
    const isUnwritten = (flags & EXTENT_UNWRITTEN) !== 0;
    const joinsLast =
      last?.isUnwritten === isUnwritten &&
      last.logicalBytes + last.lengthBytes === extent.logicalBytes &&
      last.physicalBytes + last.lengthBytes === extent.physicalBytes;
    if (joinsLast) extents[extents.length - 1] = { ...last, lengthBytes: last.lengthBytes + extent.lengthBytes };
    else extents.push({ ...extent, isUnwritten });
  }
  const allFlags = found.reduce((all, { flags }) => all | flags, 0);
  return {
    extents,
    isAllocated: (allFlags & EXTENT_UNKNOWN) === 0,
    // Unwritten extents become written ones, and shared ones are copied elsewhere.
    mayChangeLate: (allFlags & (EXTENT_UNWRITTEN | EXTENT_SHARED)) !== 0,
    isUnderFscrypt: (allFlags & EXTENT_DATA_ENCRYPTED) !== 0,
  };
}
