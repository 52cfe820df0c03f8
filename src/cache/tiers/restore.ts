import { volumeIdOf } from '../../base/block-key.js';
import { NO_HINT } from '../../base/hint.js';
import { DIRTY, MAPPED } from '../../mapping/columns.js';
import { NOMINAL_COSTS } from '../volume/costs.js';
import type { VolumeState } from '../volume/volume-state.js';
import { type BlockTable, HELD, LOST } from './block-table.js';
import type { Residency } from './residency.js';
import type { SsdTier } from './ssd-tier.js';

/** Hands the entries that recovery found to the slot pool and the policy. */
export function restoreEntries(table: BlockTable, ssd: SsdTier, residency: Residency): void {
  const { keys, states, slots, entries } = table.columns;
  const { bitmap } = ssd.pool;
  // One object for millions of calls.
  const access = {
    cause: 'recovery' as const,
    key: 0,
    blocks: 1,
    sequential: false,
    hint: NO_HINT,
    costs: NOMINAL_COSTS,
  };
  const strays: number[] = [];
  let volume: VolumeState | undefined;
  for (let entry = 0; entry < entries; entry++) {
    const state = states[entry];
    if ((state & MAPPED) === 0) continue;
    const key = keys[entry];
    bitmap.claim(slots[entry]);
    if (volume?.id !== volumeIdOf(key)) {
      volume = table.volumeOf(entry);
      if (volume) access.costs = volume.costs.forPolicy;
    }
    if (volume && key < volume.endKey) {
      table.restore(entry, state | HELD);
      access.key = key;
      residency.policy.insert(entry, access);
    } else {
      // Of an absent volume, or past the end of one that has shrunk: there is no home to write it to.
      table.restore(entry, state & DIRTY ? state | LOST : state);
      if ((state & DIRTY) === 0) strays.push(entry);
    }
  }
  for (const entry of strays) residency.drop(entry);
}
