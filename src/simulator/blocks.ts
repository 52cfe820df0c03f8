import type { ByteRange } from '../cache/volume/volume.js';

export function firstBlock(range: ByteRange, blockBytes: number): number {
  return Math.floor(range.offsetBytes / blockBytes);
}

/** How many blocks the range touches. */
export function blockCount(range: ByteRange, blockBytes: number): number {
  return Math.ceil((range.offsetBytes + range.lengthBytes) / blockBytes) - firstBlock(range, blockBytes);
}
