import { SECTOR_BYTES } from '../../base/units.js';

/* A block's gaps are a bit for each sector that is absent. Whole blocks, the usual case, have none. */

export const NO_GAPS = 0n;

/** The sectors of a block that a range leaves out. `startBytes` and `endBytes` count from the block's start. */
export function gapsAround(startBytes: number, endBytes: number, blockBytes: number): bigint {
  if (startBytes <= 0 && endBytes >= blockBytes) return NO_GAPS;
  const below = (bytes: number): bigint => (1n << BigInt(Math.min(Math.max(bytes, 0), blockBytes) / SECTOR_BYTES)) - 1n;
  return below(blockBytes) ^ below(endBytes) ^ below(startBytes);
}

/** Whether a block with the gaps `present` has a sector that one with the gaps `other` lacks. */
export function hasSectorsBeyond(present: bigint, other: bigint): boolean {
  return other !== NO_GAPS && (other & ~present) !== NO_GAPS;
}

/** Visits the runs of sectors that are gaps, or that are not. */
export function forEachSectorRun(
  gaps: bigint,
  ofGaps: boolean,
  blockBytes: number,
  visit: (startBytes: number, endBytes: number) => void,
): void {
  let startBytes = -1;
  let rest = gaps;
  for (let position = 0; position <= blockBytes; position += SECTOR_BYTES, rest >>= 1n) {
    const isWanted = position < blockBytes && ((rest & 1n) === 1n) === ofGaps;
    if (isWanted && startBytes < 0) startBytes = position;
    if (isWanted || startBytes < 0) continue;
    visit(startBytes, position);
    startBytes = -1;
  }
}
