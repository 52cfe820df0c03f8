/**
 * A block key names one cache block of one volume in a single double: neighbours on a volume have
 * neighbouring keys. Keys pass 2^32, so they take arithmetic, never bit operators.
 */
export const BLOCKS_PER_VOLUME = 2 ** 40;

/** Volume ids run from 0 to MAX_VOLUMES - 1. */
export const MAX_VOLUMES = 256;

export function blockKey(volumeId: number, block: number): number {
  return volumeId * BLOCKS_PER_VOLUME + block;
}

export function volumeIdOf(key: number): number {
  return Math.floor(key / BLOCKS_PER_VOLUME);
}

export function blockOf(key: number): number {
  return key - volumeIdOf(key) * BLOCKS_PER_VOLUME;
}
