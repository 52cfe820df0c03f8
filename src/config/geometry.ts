import type { Warning } from '../base/errors.js';
import { formatSize, KIB } from '../base/units.js';
import type { Geometry } from '../mapping/store.js';

export const HEADER_BYTES = 128 * KIB;

/** Memory and the time to start grow with the number of blocks, so a larger cache gets larger blocks. */
const MOST_SLOTS_BY_DEFAULT = 2 ** 27;

function slotsFor(cacheBytes: number, blockBytes: number): number {
  return Math.floor((cacheBytes - HEADER_BYTES) / blockBytes);
}

function defaultBlockBytes(cacheBytes: number): number {
  let blockBytes = 4 * KIB;
  while (blockBytes < 64 * KIB && slotsFor(cacheBytes, blockBytes) > MOST_SLOTS_BY_DEFAULT) blockBytes *= 2;
  return blockBytes;
}

export function geometryFor(cacheBytes: number, blockBytes = defaultBlockBytes(cacheBytes)): Geometry {
  return { blockBytes, slots: slotsFor(cacheBytes, blockBytes), dataOffsetBytes: HEADER_BYTES };
}

export function formattedBytes(geometry: Geometry): number {
  return geometry.dataOffsetBytes + geometry.slots * geometry.blockBytes;
}

/** For a configuration whose size or block size is not what the cache was formatted with. */
export function resizeWarning(
  wanted: { readonly sizeBytes?: number; readonly blockBytes?: number },
  { slots, blockBytes }: Pick<Geometry, 'slots' | 'blockBytes'>,
): Warning | undefined {
  const keys = [
    wanted.sizeBytes !== undefined && slotsFor(wanted.sizeBytes, blockBytes) !== slots && 'cache.size',
    (wanted.blockBytes ?? blockBytes) !== blockBytes && 'cache.block_size',
  ].filter(Boolean);
  if (keys.length === 0) return undefined;
  const formatted = `${formatSize(slots * blockBytes)} in blocks of ${formatSize(blockBytes)}`;
  return {
    message: `The change to ${keys.join(' and ')} has no effect: the cache keeps what it was formatted with, ${formatted}.`,
    remedy: 'Run `thermocline reload` while the daemon is serving, which formats the cache anew. Or undo the change.',
  };
}
