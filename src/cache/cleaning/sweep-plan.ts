import type { Uses } from '../parts.js';
import type { DirtyWindow } from '../table/dirty-windows.js';
import { IDLE_MS, SWEEP_AT_LEAVING_SHARE, SWEEP_AT_LIMIT_SHARE, SWEEP_COVERAGE } from '../tuning.js';
import type { Volume } from '../volume/volume.js';

type Used = Uses<'clock' | 'settings' | 'volumes' | 'table' | 'ssd' | 'residency'>;

/** Keeps planning short on a huge volume. The next sweep takes the next oldest windows. */
const WINDOWS_PER_SWEEP = 16_384;
/** Of the maximum age: the earliest and the latest that cleaning starts. The later, the more rewrites one write covers. */
const EARLIEST_AGE_SHARE = 0.5;
const LATEST_AGE_SHARE = 0.8;
/** Clients share the volume with a sweep, and add to it. */
const SWEEP_TIME_MARGIN = 2;
const AGE_SHARE_TO_JOIN = 0.25;
const DIRTY_COVERAGE = 0.5;

/** Why a volume is being cleaned. 'stripes' is 'limit', for what a parity array takes without reading. */
export type Motive = 'everything' | 'age' | 'limit' | 'stripes' | 'leaving' | 'idle';

export function dirtyLimitBlocks(parts: Uses<'settings' | 'residency'>): number {
  return parts.settings.dirtyLimit * parts.residency.capacity;
}

/** The motives that a write can bring about. */
export function pressure(parts: Used): Motive | undefined {
  const { dirty, lost, leaving } = parts.table.total;
  if (dirty - lost > dirtyLimitBlocks(parts) * SWEEP_AT_LIMIT_SHARE) return 'limit';
  return leaving > parts.residency.capacity * SWEEP_AT_LEAVING_SHARE ? 'leaving' : undefined;
}

export function isIdle(parts: Used, volume: Volume): boolean {
  return parts.clock.nowMs() - volume.lastRequestMs >= IDLE_MS && !volume.costs.isSlow;
}

/** How long a sweep of all that is dirty could take, were each block to need a seek of its own. */
function longestSweepMs({ table }: Used, { id, costs }: Volume): number {
  return table.tallies[id].dirty * Math.max(costs.forPolicy.backingWriteMs, costs.measured().backingWriteMs);
}

export function isDueForAge(parts: Used, volume: Volume): boolean {
  const { maxDirtyAgeMs } = parts.settings;
  const nowMs = parts.clock.nowMs();
  const spareShare = 1 - (SWEEP_TIME_MARGIN * longestSweepMs(parts, volume)) / maxDirtyAgeMs;
  // A slow volume is asked only for what cannot wait.
  const share = volume.costs.isSlow ? 1 : Math.min(Math.max(spareShare, EARLIEST_AGE_SHARE), LATEST_AGE_SHARE);
  return nowMs - (volume.windows.oldestSinceMs ?? nowMs) >= maxDirtyAgeMs * share;
}

export function motiveFor(parts: Used, volume: Volume): Motive | undefined {
  if (volume.windows.oldestSinceMs === undefined) return undefined;
  if (parts.settings.mode !== 'write-back' || parts.ssd.device.failure !== undefined) return 'everything';
  if (isDueForAge(parts, volume)) return 'age';
  const motive = pressure(parts);
  // A volume with little to give is left alone, so that its blocks can gather into a sweep that is worth making.
  const share = (count: 'dirty' | 'leaving'): number =>
    parts.table.tallies[volume.id][count] / parts.table.total[count];
  if (motive && share(motive === 'limit' ? 'dirty' : 'leaving') >= 0.25 / parts.volumes.length) return motive;
  return isIdle(parts, volume) ? 'idle' : undefined;
}

/** The first keys of the windows to clean, in the order of the disk. */
export function planSweep(parts: Used, volume: Volume, motive: Motive): number[] {
  let windows = volume.windows.oldest(WINDOWS_PER_SWEEP);
  if (motive === 'limit' || motive === 'stripes')
    windows = densest(windows, (window) => window.dirtyBlocks, DIRTY_COVERAGE);
  if (motive === 'leaving') windows = densest(windows, (window) => window.leavingBlocks, SWEEP_COVERAGE);
  const { maxDirtyAgeMs } = parts.settings;
  const nowMs = parts.clock.nowMs();
  // Young windows would call for another sweep before long, so they go too, unless that could make the old ones late.
  if (motive === 'age' && nowMs + longestSweepMs(parts, volume) > windows[0].sinceMs + maxDirtyAgeMs)
    windows = windows.filter(({ sinceMs }) => nowMs - sinceMs >= maxDirtyAgeMs * AGE_SHARE_TO_JOIN);
  return windows.map((window) => window.key).sort((one, other) => one - other);
}

function densest(windows: DirtyWindow[], blocksOf: (window: DirtyWindow) => number, coverage: number): DirtyWindow[] {
  let wanted = coverage * windows.reduce((sum, window) => sum + blocksOf(window), 0);
  // What is wanted lies beyond the windows in view; cleaning these brings it into view.
  if (wanted === 0) return windows;
  windows.sort((one, other) => blocksOf(other) - blocksOf(one));
  let count = 0;
  while (wanted > 0) wanted -= blocksOf(windows[count++]);
  return windows.slice(0, count);
}
