import type { Uses } from '../parts.js';
import { IDLE_MS, SWEEP_AT_LEAVING_SHARE, SWEEP_AT_LIMIT_SHARE, SWEEP_COVERAGE } from '../tuning.js';
import type { VolumeState } from '../volume/volume-state.js';
import type { DirtyWindow } from './dirty-windows.js';

type Used = Uses<'clock' | 'settings' | 'volumes' | 'table' | 'ssd' | 'residency'>;

/** Keeps planning short on a huge volume. The next sweep takes the next oldest windows. */
const WINDOWS_PER_SWEEP = 16_384;
/** Cleaning takes time, so it starts at half the maximum age and takes along what is nearly as old. */
const AGE_SHARE_TO_START = 0.5;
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

export function isIdle(parts: Used, volume: VolumeState): boolean {
  return parts.clock.nowMs() - volume.lastRequestMs >= IDLE_MS && !volume.costs.isSlow;
}

export function motiveFor(parts: Used, volume: VolumeState): Motive | undefined {
  const { oldestSinceMs } = volume.windows;
  if (oldestSinceMs === undefined) return undefined;
  if (parts.settings.mode !== 'write-back' || parts.ssd.device.failure !== undefined) return 'everything';
  // A slow volume is asked only for what cannot wait.
  const ageShare = volume.costs.isSlow ? 1 : AGE_SHARE_TO_START;
  if (parts.clock.nowMs() - oldestSinceMs >= parts.settings.maxDirtyAgeMs * ageShare) return 'age';
  const motive = pressure(parts);
  // A volume with little to give is left alone, so that its blocks can gather into a sweep that is worth making.
  const share = (count: 'dirty' | 'leaving'): number =>
    parts.table.tallies[volume.id][count] / parts.table.total[count];
  if (motive && share(motive === 'limit' ? 'dirty' : 'leaving') >= 0.25 / parts.volumes.length) return motive;
  return isIdle(parts, volume) ? 'idle' : undefined;
}

/** The first keys of the windows to clean, in the order of the disk. */
export function planSweep(parts: Used, volume: VolumeState, motive: Motive): number[] {
  let windows = volume.windows.oldest(WINDOWS_PER_SWEEP);
  if (motive === 'limit' || motive === 'stripes')
    windows = densest(windows, (window) => window.dirtyBlocks, DIRTY_COVERAGE);
  if (motive === 'leaving') windows = densest(windows, (window) => window.leavingBlocks, SWEEP_COVERAGE);
  if (motive === 'age') {
    const latestMs = parts.clock.nowMs() - parts.settings.maxDirtyAgeMs * AGE_SHARE_TO_JOIN;
    windows = windows.filter((window) => window.sinceMs <= latestMs);
  }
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
