import type { Warning } from '../base/errors.js';
import { formatSize, GIB, KIB, MIB } from '../base/units.js';
import type { Geometry } from '../mapping/store.js';

/** The least that comes before the first slot: the header's pages, and the journal's ring. */
export const HEADER_BYTES = 128 * KIB;
/** A large cache, if formatted by this release, has a longer ring. Commits then ride out longer stalls of state_dir. */
const [LARGE_CACHE_BYTES, LARGE_HEADER_BYTES] = [8 * GIB, MIB];

/** Memory and the time to start grow with the number of blocks, so a larger cache gets larger blocks. */
const MOST_SLOTS_BY_DEFAULT = 2 ** 27;

function headerBytesFor(cacheBytes: number): number {
  return cacheBytes < LARGE_CACHE_BYTES ? HEADER_BYTES : LARGE_HEADER_BYTES;
}

function slotsFor(cacheBytes: number, blockBytes: number, headerBytes = headerBytesFor(cacheBytes)): number {
  return Math.floor((cacheBytes - headerBytes) / blockBytes);
}

function defaultBlockBytes(cacheBytes: number): number {
  let blockBytes = 4 * KIB;
  while (blockBytes < 64 * KIB && slotsFor(cacheBytes, blockBytes) > MOST_SLOTS_BY_DEFAULT) blockBytes *= 2;
  return blockBytes;
}

export function geometryFor(cacheBytes: number, blockBytes = defaultBlockBytes(cacheBytes)): Geometry {
  return { blockBytes, slots: slotsFor(cacheBytes, blockBytes), dataOffsetBytes: headerBytesFor(cacheBytes) };
}

export function formattedBytes(geometry: Geometry): number {
  return geometry.dataOffsetBytes + geometry.slots * geometry.blockBytes;
}

/** For a configuration whose size or block size is not what the cache was formatted with. */
export function resizeWarning(
  wanted: { readonly sizeBytes?: number; readonly blockBytes?: number },
  { slots, blockBytes }: Pick<Geometry, 'slots' | 'blockBytes'>,
): Warning | undefined {
  const isFormattedFor = (sizeBytes: number): boolean =>
    slots === slotsFor(sizeBytes, blockBytes) || slots === slotsFor(sizeBytes, blockBytes, HEADER_BYTES);
  const keys = [
    wanted.sizeBytes !== undefined && !isFormattedFor(wanted.sizeBytes) && 'cache.size',
    (wanted.blockBytes ?? blockBytes) !== blockBytes && 'cache.block_size',
  ].filter(Boolean);
  if (keys.length === 0) return undefined;
  const formatted = `${formatSize(slots * blockBytes)} in blocks of ${formatSize(blockBytes)}`;
  return {
    message: `The change to ${keys.join(' and ')} has no effect: the cache keeps what it was formatted with, ${formatted}.`,
    remedy: 'Run `thermocline reload` while the daemon is serving, which formats the cache anew. Or undo the change.',
  };
}
