import type { Core } from '../core.js';
import { IDLE_MS, SWEEP_AT_LEAVING_SHARE, SWEEP_AT_LIMIT_SHARE, SWEEP_COVERAGE } from '../tuning.js';
import type { Volume } from '../volume/volume-state.js';
import type { DirtyWindow } from './dirty-windows.js';

/** Keeps planning short on a huge volume. The next sweep takes the next oldest windows. */
const WINDOWS_PER_SWEEP = 16_384;
/** Cleaning takes time, so it starts at half the maximum age and takes along what is nearly as old. */
const AGE_SHARE_TO_START = 0.5;
const AGE_SHARE_TO_JOIN = 0.25;
const DIRTY_COVERAGE = 0.5;

/** Why a volume is being cleaned. */
export type Motive = 'everything' | 'age' | 'limit' | 'leaving' | 'idle';

export function dirtyLimitBlocks(core: Core): number {
  return core.settings.dirtyLimit * core.residency.capacity;
}

/** The motives that a write can bring about. */
export function pressure(core: Core): Motive | undefined {
  const { dirty, lost, leaving } = core.table.total;
  if (dirty - lost > dirtyLimitBlocks(core) * SWEEP_AT_LIMIT_SHARE) return 'limit';
  return leaving > core.residency.capacity * SWEEP_AT_LEAVING_SHARE ? 'leaving' : undefined;
}

export function isIdle(core: Core, volume: Volume): boolean {
  return core.clock.nowMs() - volume.lastRequestMs >= IDLE_MS;
}

export function motiveFor(core: Core, volume: Volume): Motive | undefined {
  const { oldestSinceMs } = volume.windows;
  if (oldestSinceMs === undefined) return undefined;
  if (core.settings.mode !== 'write-back' || core.ssd.device.failure !== undefined) return 'everything';
  if (core.clock.nowMs() - oldestSinceMs >= core.settings.maxDirtyAgeMs * AGE_SHARE_TO_START) return 'age';
  const motive = pressure(core);
  // A volume with little to give is left alone, so that its blocks can gather into a sweep that is worth making.
  const share = (count: 'dirty' | 'leaving'): number => core.table.tallies[volume.id][count] / core.table.total[count];
  if (motive && share(motive === 'limit' ? 'dirty' : 'leaving') >= 0.25 / core.volumes.length) return motive;
  return isIdle(core, volume) ? 'idle' : undefined;
}

/** The first keys of the windows to clean, in the order of the disk. */
export function planSweep(core: Core, volume: Volume, motive: Motive): number[] {
  let windows = volume.windows.oldest(WINDOWS_PER_SWEEP);
  if (motive === 'limit') windows = densest(windows, (window) => window.dirtyBlocks, DIRTY_COVERAGE);
  if (motive === 'leaving') windows = densest(windows, (window) => window.leavingBlocks, SWEEP_COVERAGE);
  if (motive === 'age') {
    const latestMs = core.clock.nowMs() - core.settings.maxDirtyAgeMs * AGE_SHARE_TO_JOIN;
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
