import { IoError, messageOf } from '../../base/errors.js';
import type { Uses } from '../parts.js';
import { REFUSED } from '../table/block-table.js';
import { BATCH_BYTES, BATCH_TARGET_MS, THROTTLE_AT_LIMIT_SHARE } from '../tuning.js';
import type { Volume } from '../volume/volume.js';
import { type Batch, type BatchResult, cleanBatch } from './batch.js';
import { Sweep } from './sweep.js';
import { dirtyLimitBlocks, isDueForAge, isIdle, type Motive, motiveFor, planSweep } from './sweep-plan.js';
import { Credits } from './write-credits.js';

const FEWEST_WRITES = 8;
const MOST_WRITES = 1024;
/** Scattered writes fall unevenly, so it takes a few for each spindle to leave none idle. */
const FEWEST_WRITES_PER_SPINDLE = 4;
const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 30_000;
/** A write to a bad sector can hold a disk up for seconds. */
const LAST_REFUSED_RETRY_MS = 600_000;
/** A bad stretch of disk should not keep the rest from going home, and a dead disk should not be tried for hours. */
const FAILED_BATCHES_PER_DRAIN = 8;

/** Writes one volume's dirty blocks home in sorted sweeps. */
export class Cleaner {
  /** Why the last sweep left blocks dirty. */
  failure: unknown;
  readonly credits: Credits;
  private isRunning = false;
  private readonly fewestWrites: number;
  private writesPerBatch: number;
  private retryMs = FIRST_RETRY_MS;
  private refusedRetryMs = FIRST_RETRY_MS;
  private refusedDueMs = 0;
  /** A drain and the background sweep that it displaces may both be pausing. */
  private readonly pauseEnders = new Set<() => void>();

  constructor(
    private readonly parts: Uses<
      | 'clock'
      | 'log'
      | 'tasks'
      | 'settings'
      | 'blockBytes'
      | 'pieceBlocks'
      | 'volumes'
      | 'table'
      | 'ssd'
      | 'loader'
      | 'residency'
    >,
    private readonly volume: Volume,
  ) {
    this.credits = new Credits(parts.pieceBlocks);
    this.fewestWrites = Math.max(FEWEST_WRITES, FEWEST_WRITES_PER_SPINDLE * (volume.stripes?.dataDisks ?? 1));
    this.writesPerBatch = this.fewestWrites;
  }

  /** Whether writers can expect credits from it. */
  get isWorking(): boolean {
    return this.isRunning && this.failure === undefined;
  }

  wake(): void {
    if (this.isRunning || !(this.backgroundMotive() || this.isRefusedDue())) return;
    this.isRunning = true;
    void this.parts.tasks.run(() => this.runInBackground());
  }

  /** Cuts a pause short. */
  hurry(): void {
    if (this.failure === undefined || this.parts.tasks.isClosing) for (const end of this.pauseEnders) end();
  }

  /** Cleans these blocks or throws. They must not be rewritten meanwhile. */
  async cleanNow(keys: number[]): Promise<void> {
    keys.sort((one, other) => one - other);
    const batchBlocks = this.batchBlocks();
    for (let start = 0; start < keys.length; start += batchBlocks) {
      const { failure } = await this.runBatch({ keys: keys.slice(start, start + batchBlocks) });
      if (failure !== undefined) throw failure;
    }
  }

  /** Cleans all that can be read, while the caller keeps new writes from being absorbed. Throws if the volume fails. */
  async drain(onBatch: () => void): Promise<void> {
    const { parts, volume } = this;
    for (const key of volume.refused) parts.table.change(parts.table.find(key), 0, REFUSED);
    while (volume.windows.oldestSinceMs !== undefined && !parts.tasks.isClosing) {
      let failedInARow = 0;
      const cleanedBefore = volume.counters.cleanedBlocks;
      await this.sweep('everything', async (result) => {
        onBatch();
        failedInARow = result.cleanedBlocks === 0 && this.blamesVolume(result) ? failedInARow + 1 : 0;
        await this.yieldToClients(result, 0.5);
        return failedInARow < FAILED_BATCHES_PER_DRAIN && !parts.tasks.isClosing;
      });
      const isStuck = failedInARow >= FAILED_BATCHES_PER_DRAIN || volume.counters.cleanedBlocks === cleanedBefore;
      if (this.failure !== undefined && isStuck) throw this.failure;
    }
    if (volume.refused.size > 0) throw new IoError('EIO', volume.home.lastError?.message ?? 'a write failed');
  }

  private backgroundMotive(): Motive | undefined {
    return this.parts.tasks.isClosing || this.volume.drains > 0 ? undefined : motiveFor(this.parts, this.volume);
  }

  private isRefusedDue(): boolean {
    const { clock, tasks } = this.parts;
    return this.volume.refused.size > 0 && !tasks.isClosing && clock.nowMs() >= this.refusedDueMs;
  }

  /** Tries a few, in turns. Any that the volume takes send the rest back to the sweeps. */
  private async retryRefused(): Promise<void> {
    const { table, clock } = this.parts;
    const { refused } = this.volume;
    const keys = [...refused].slice(0, FEWEST_WRITES);
    for (const key of keys) if (refused.delete(key)) refused.add(key);
    const { cleanedBlocks } = await this.runBatch({ keys: keys.sort((one, other) => one - other) });
    if (cleanedBlocks > 0) for (const key of refused) table.change(table.find(key), 0, REFUSED);
    this.refusedRetryMs = cleanedBlocks > 0 ? FIRST_RETRY_MS : Math.min(2 * this.refusedRetryMs, LAST_REFUSED_RETRY_MS);
    this.refusedDueMs = clock.nowMs() + this.refusedRetryMs;
  }

  private async runInBackground(): Promise<void> {
    const { parts, volume } = this;
    if (this.isRefusedDue()) await this.retryRefused();
    let wentForStripes = false;
    for (let motive = this.backgroundMotive(); motive; motive = this.backgroundMotive()) {
      // Whole stripes go first. If they relieve the limit, the scattered blocks get time to gather neighbours.
      const prefersStripes: boolean =
        motive === 'limit' && !wentForStripes && this.isWorking && !this.credits.hasWaiters;
      wentForStripes = prefersStripes && (volume.stripes?.parityDisks ?? 0) > 0;
      const sweepMotive = wentForStripes ? 'stripes' : motive;
      await this.sweep(sweepMotive, async (result) => {
        if (this.blamesVolume(result)) await this.backOff(result);
        else await this.yieldToClients(result, sweepMotive === 'age' ? 0.25 : 1);
        if (sweepMotive === 'idle' && !isIdle(parts, volume)) return false;
        const takesTheOldest = sweepMotive === 'age' || sweepMotive === 'everything' || sweepMotive === 'idle';
        return !parts.tasks.isClosing && volume.drains === 0 && (takesTheOldest || !isDueForAge(parts, volume));
      });
      if (this.failure === undefined) this.retryMs = FIRST_RETRY_MS;
    }
    this.isRunning = false;
    this.credits.releaseAll();
  }

  /** `afterBatch` says whether to go on. */
  private async sweep(motive: Motive, afterBatch: (result: BatchResult) => Promise<boolean>): Promise<void> {
    const { parts, volume } = this;
    const windows = planSweep(parts, volume, motive);
    const sweep = new Sweep(parts, volume, windows, motive === 'stripes');
    let failure: unknown;
    let windowStartMs = parts.clock.nowMs();
    // A window that keeps some of its dirty blocks keeps its age.
    let spoiltThroughWindow = motive === 'stripes' ? windows.length : -1;
    while (sweep.window < windows.length) {
      const firstWindow = sweep.window;
      const startMs = parts.clock.nowMs();
      if (sweep.isAtWindowStart) windowStartMs = startMs;
      const result = await this.runBatch(await sweep.nextBatch(this.writesPerBatch, this.batchBlocks()));
      if (this.blamesVolume(result)) {
        failure = this.failure = result.failure;
        spoiltThroughWindow = Math.max(spoiltThroughWindow, sweep.window);
      }
      for (let window = Math.max(firstWindow, spoiltThroughWindow + 1); window < sweep.window; window++) {
        volume.windows.renew(windows[window], window === firstWindow ? windowStartMs : startMs);
      }
      if (sweep.window > firstWindow) windowStartMs = startMs;
      if (!(await afterBatch(result))) return;
    }
    this.failure = failure;
  }

  /** Small enough that what writers add on credit during one batch stays under the dirty limit. */
  private batchBlocks(): number {
    const { parts } = this;
    const headroomBlocks = Math.max(dirtyLimitBlocks(parts) * (1 - THROTTLE_AT_LIMIT_SHARE), parts.pieceBlocks);
    return Math.floor(Math.min(BATCH_BYTES / parts.blockBytes, headroomBlocks));
  }

  private async runBatch(batch: Batch): Promise<BatchResult> {
    const { parts, volume } = this;
    const result = await volume.cleaning.run(() =>
      cleanBatch(parts, volume, batch, (blocks) => this.credits.add(blocks)),
    );
    if (result.writes >= this.writesPerBatch / 2) {
      const affordable = (result.writes * BATCH_TARGET_MS) / result.writingMs;
      const bounded = Math.min(affordable, 2 * this.writesPerBatch, MOST_WRITES);
      this.writesPerBatch = Math.max(this.fewestWrites, Math.round(bounded));
    }
    return result;
  }

  private blamesVolume(result: BatchResult): boolean {
    return result.failure !== undefined && !result.isConfined;
  }

  /** Leaves the volume to clients for a share of the time that the batch took it, unless writers are waiting. */
  private async yieldToClients(result: BatchResult, share: number): Promise<void> {
    const { clock } = this.parts;
    const isShared = clock.nowMs() - this.volume.home.lastClientIoMs <= 2 * result.writingMs;
    await this.pause(
      isShared && !this.credits.hasWaiters ? Math.min(result.writingMs, BATCH_TARGET_MS * 2) * share : 0,
    );
  }

  private async backOff(result: BatchResult): Promise<void> {
    const fields = { volume: this.volume.name, error: messageOf(result.failure), retry_ms: this.retryMs };
    this.parts.log.error(fields, 'could not write dirty blocks home');
    this.credits.releaseAll();
    await this.pause(result.cleanedBlocks > 0 ? FIRST_RETRY_MS : this.retryMs);
    this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
  }

  private pause(durationMs: number): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        cancel();
        this.pauseEnders.delete(end);
        resolve();
      };
      const cancel = this.parts.clock.after(this.parts.tasks.isClosing ? 0 : durationMs, end);
      this.pauseEnders.add(end);
    });
  }
}
