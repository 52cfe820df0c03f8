import type { EngineContext } from '../core/context.js';
import type { SpaceManager } from '../space/space-manager.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable } from '../table/block-table.js';
import type { DirtyWindow } from '../table/dirty-windows.js';
import type { Volume } from '../volume/volume.js';
import { Sweep } from './sweep.js';

/** A sweep starts when this share of the dirty limit is used, and then takes this share of the dirty blocks. */
const SWEEP_AT_LIMIT_SHARE = 0.75;
const DIRTY_COVERAGE = 0.5;
/** A sweep starts when this share of the cache is dirty and evicting, and then takes this share of those blocks. */
const SWEEP_AT_EVICTING_SHARE = 0.08;
const EVICTING_COVERAGE = 0.9;
/** A volume without requests for this long is cleaned completely. */
const IDLE_MS = 60_000;
/** This keeps planning short on a huge volume. The next sweep takes the next oldest windows. */
const WINDOWS_PER_SWEEP = 16_384;
/** Cleaning for age starts between these shares of the maximum age. The later, the more rewrites one write covers. */
const EARLIEST_AGE_SHARE = 0.5;
const LATEST_AGE_SHARE = 0.8;
/** A sweep takes longer than it would alone, because clients share the disk and add dirty blocks. */
const SWEEP_TIME_MARGIN = 2;
const AGE_SHARE_TO_JOIN = 0.25;

/** Why a volume is being cleaned. 'stripes' is like 'limit', but takes only what a parity array can write unread. */
export type SweepReason = 'everything' | 'age' | 'limit' | 'stripes' | 'evicting' | 'idle';

/** Decides when a volume is cleaned, and which of its windows. */
export class SweepPlanner {
  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly ssd: SsdTier,
    private readonly space: Pick<SpaceManager, 'capacity' | 'dirtyLimitBlocks'>,
    private readonly volumeCount: number,
  ) {}

  get dirtyLimitBlocks(): number {
    return this.space.dirtyLimitBlocks;
  }

  /** The reasons that a write can bring about. */
  get pressure(): SweepReason | undefined {
    const { dirty, lost, evicting } = this.table.total;
    if (dirty - lost > this.space.dirtyLimitBlocks * SWEEP_AT_LIMIT_SHARE) return 'limit';
    return evicting > this.space.capacity * SWEEP_AT_EVICTING_SHARE ? 'evicting' : undefined;
  }

  isIdle(volume: Volume): boolean {
    return this.context.clock.nowMs() - volume.lastRequestMs >= IDLE_MS && !volume.costs.isSlow;
  }

  isDueForAge(volume: Volume): boolean {
    const { maxDirtyAgeMs } = this.context.settings;
    const nowMs = this.context.clock.nowMs();
    const spareShare = 1 - (SWEEP_TIME_MARGIN * this.longestSweepMs(volume)) / maxDirtyAgeMs;
    // A disk that has become slow is asked only for what cannot wait.
    const share = volume.costs.isSlow ? 1 : Math.min(Math.max(spareShare, EARLIEST_AGE_SHARE), LATEST_AGE_SHARE);
    return nowMs - (this.table.dirtyWindowsOf(volume).oldestSinceMs ?? nowMs) >= maxDirtyAgeMs * share;
  }

  reasonFor(volume: Volume, wantsEverything: boolean): SweepReason | undefined {
    const { table, pressure } = this;
    if (table.dirtyWindowsOf(volume).oldestSinceMs === undefined) return undefined;
    if (this.context.settings.mode !== 'write-back' || this.ssd.failure !== undefined) return 'everything';
    if (wantsEverything) return 'everything';
    if (this.isDueForAge(volume)) return 'age';
    // A volume with little to give is left alone, so that its blocks can gather into a sweep that is worth making.
    const count = pressure === 'limit' ? 'dirty' : 'evicting';
    if (pressure && table.countsOf(volume.id)[count] / table.total[count] >= 0.25 / this.volumeCount) return pressure;
    return this.isIdle(volume) ? 'idle' : undefined;
  }

  plan(volume: Volume, reason: SweepReason): Sweep {
    let windows = this.table.dirtyWindowsOf(volume).oldest(WINDOWS_PER_SWEEP);
    if (reason === 'limit' || reason === 'stripes') windows = densest(windows, 'dirtyBlocks', DIRTY_COVERAGE);
    if (reason === 'evicting') windows = densest(windows, 'evictingBlocks', EVICTING_COVERAGE);
    const { maxDirtyAgeMs } = this.context.settings;
    const nowMs = this.context.clock.nowMs();
    // Young windows would call for another sweep before long, so they go too, unless that could make the old ones late.
    if (reason === 'age' && nowMs + this.longestSweepMs(volume) > windows[0].sinceMs + maxDirtyAgeMs) {
      windows = windows.filter(({ sinceMs }) => nowMs - sinceMs >= maxDirtyAgeMs * AGE_SHARE_TO_JOIN);
    }
    const keys = windows.map((window) => window.key).sort((one, other) => one - other);
    return new Sweep(this.context, this.table, this.ssd, volume, keys, reason === 'stripes');
  }

  /** How long a sweep of all that is dirty could take, if each block needed a seek of its own. */
  private longestSweepMs({ id, costs }: Volume): number {
    return this.table.countsOf(id).dirty * Math.max(costs.forPolicy.backingWriteMs, costs.measured().backingWriteMs);
  }
}

/** The fewest windows that together hold `coverage` of the blocks. */
function densest(windows: DirtyWindow[], blocks: 'dirtyBlocks' | 'evictingBlocks', coverage: number): DirtyWindow[] {
  let wanted = coverage * windows.reduce((sum, window) => sum + window[blocks], 0);
  // The wanted blocks lie in younger windows than these. Cleaning these brings them into the next plan.
  if (wanted === 0) return windows;
  windows.sort((one, other) => other[blocks] - one[blocks]);
  let count = 0;
  while (wanted > 0) wanted -= windows[count++][blocks];
  return windows.slice(0, count);
}
