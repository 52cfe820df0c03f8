import { stripeBytes } from '../../devices/raid-geometry.js';
import { DIRTY } from '../../mapping/columns.js';
import { NO_GAPS } from '../core/sectors.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable } from '../table/block-table.js';
import { LOST, UNJOURNALED, UNWRITABLE } from '../table/entry-state.js';
import type { KeyRange, Volume } from '../volume/volume.js';

// Padding is clean blocks that are written again to complete a stripe, so that a parity array need read nothing.
// It changes no byte of the volume, so a write of it that is torn, lost or repeated changes none either.

/** About here a whole stripe costs as much as reading and writing the part, with its parity. */
const LEAST_DIRTY_SHARE = 0.25;
/** An array that has just failed a request is asked for nothing beyond what is needed. */
const NO_PADDING_AFTER_ERROR_MS = 600_000;

/**
 * Whether the volume durably holds this very block. A client's write to the volume takes the entry out of the journal
 * before it starts, and only the sync after it puts the new copy in.
 */
export function mayPad(table: BlockTable, entry: number): boolean {
  return entry >= 0 && !table.is(entry, DIRTY | UNJOURNALED) && table.columns.gapsOf(entry) === NO_GAPS;
}

function mayClean(table: BlockTable, entry: number): boolean {
  return table.is(entry, DIRTY) && !table.is(entry, LOST | UNWRITABLE) && table.columns.gapsOf(entry) === NO_GAPS;
}

/** Whether a stripe is all in the cache, and costs the array less to write whole than in part. */
export function isWorthCompleting(
  table: BlockTable,
  ssd: SsdTier,
  volume: Volume,
  [key, endKey]: KeyRange,
  nowMs: number,
): boolean {
  const { stripes, backing } = volume;
  if (!stripes?.parityDisks || key < volume.firstKey || endKey > volume.wholeEndKey) return false;
  if ((volume.offsetOf(key) + stripes.offsetBytes) % stripeBytes(stripes) !== 0) return false;
  if (volume.offsetOf(endKey) - volume.offsetOf(key) !== stripeBytes(stripes)) return false;
  if (backing.lastError && nowMs - backing.lastError.atMs < NO_PADDING_AFTER_ERROR_MS) return false;
  // Nothing is written unasked while the mapping loads, or from an SSD that has failed.
  if (!ssd.acceptsBlocks) return false;
  let dirtyBlocks = 0;
  for (let next = key; next < endKey; next++) {
    const entry = table.find(next);
    if (mayClean(table, entry)) dirtyBlocks++;
    else if (!mayPad(table, entry)) return false;
  }
  return dirtyBlocks >= (endKey - key) * LEAST_DIRTY_SHARE;
}
