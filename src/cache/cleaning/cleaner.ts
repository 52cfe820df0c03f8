import { assert } from '../../base/assert.js';
import { IoError, messageOf } from '../../base/errors.js';
import type { EngineContext } from '../core/context.js';
import type { BlockTable } from '../table/block-table.js';
import { UNWRITABLE } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import type { BatchCleaner, BatchResult, CleaningBatch } from './batch.js';
import { DrainEstimator } from './drain-estimator.js';
import { BATCH_BYTES } from './sweep.js';
import type { SweepPlanner, SweepReason } from './sweep-plan.js';
import { WriteCredits } from './write-credits.js';

/** From this share of the dirty limit, writers wait for the cleaner. */
export const THROTTLE_AT_LIMIT_SHARE = 0.9;
/** A batch is sized to keep the disk busy about this long, which bounds a client's wait behind it. */
const BATCH_TARGET_MS = 120;
const FEWEST_WRITES = 8;
const MOST_WRITES = 1024;
/** Scattered writes fall unevenly, so it takes a few for each spindle to leave none idle. */
const FEWEST_WRITES_PER_SPINDLE = 4;
const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 30_000;
/** A write to a bad sector can hold a disk up for seconds, so those are tried again seldom. */
const LAST_UNWRITABLE_RETRY_MS = 600_000;
/** A bad stretch of disk should not keep the rest dirty, and a dead disk should not be tried for hours. */
const FAILED_BATCHES_PER_DRAIN = 8;
const OFFSETS_NAMED = 8;

function isDiskFailure(result: BatchResult): boolean {
  return result.failure !== undefined && !result.isConfined;
}

/** Writes one volume's dirty blocks back in sorted sweeps, at a pace that leaves the disk to clients in between. */
export class Cleaner {
  /** Why the last sweep left blocks dirty. */
  private failure: unknown;
  private readonly credits: WriteCredits;
  private readonly drainEstimator: DrainEstimator;
  private readonly unwritableKeys: ReadonlySet<number>;
  private isRunning = false;
  private drains = 0;
  /** How many callers want everything written back in the background. */
  private fullCleanings = 0;
  private readonly fewestWrites: number;
  private writesPerBatch: number;
  private retryMs = FIRST_RETRY_MS;
  private unwritableRetryMs = FIRST_RETRY_MS;
  private unwritableDueMs = 0;
  /** A drain and the background sweep that it displaces may both be pausing. */
  private readonly pauseEnders = new Set<() => void>();

  constructor(
    private readonly context: EngineContext,
    private readonly volume: Volume,
    private readonly table: BlockTable,
    private readonly planner: SweepPlanner,
    private readonly batches: BatchCleaner,
  ) {
    this.credits = new WriteCredits(context.maxWriteBlocks);
    this.drainEstimator = new DrainEstimator(context, table, volume);
    this.unwritableKeys = table.unwritableKeysOf(volume);
    this.fewestWrites = Math.max(FEWEST_WRITES, FEWEST_WRITES_PER_SPINDLE * (volume.stripes?.dataDisks ?? 1));
    this.writesPerBatch = this.fewestWrites;
  }

  /** Whether writers can expect credits from it. */
  get isWorking(): boolean {
    return this.isRunning && this.failure === undefined;
  }

  /** Whether the disk's errors keep blocks dirty. */
  get isStuck(): boolean {
    return (
      this.unwritableKeys.size > 0 || (this.table.countsOf(this.volume.id).dirty > 0 && this.failure !== undefined)
    );
  }

  get isDraining(): boolean {
    return this.drains > 0;
  }

  /** Says where the disk cannot be written, as a clause to append to a sentence. It is empty if there is no such place. */
  describeUnwritable(): string {
    const offsets = [...this.unwritableKeys].sort((one, other) => one - other).map((key) => this.volume.offsetOf(key));
    if (offsets.length === 0) return '';
    const more = offsets.length > OFFSETS_NAMED ? ` and ${offsets.length - OFFSETS_NAMED} more` : '';
    const blocks = offsets.length === 1 ? 'the block at byte' : 'the blocks at bytes';
    return `; it refuses ${blocks} ${offsets.slice(0, OFFSETS_NAMED).join(', ')}${more}`;
  }

  wake(): void {
    if (this.isRunning || !(this.backgroundReason() || this.isUnwritableDue())) return;
    this.isRunning = true;
    void this.context.tasks.run(() => this.runInBackground());
  }

  /** It does not cut short the wait after a failure, unless the engine is closing. */
  endPause(): void {
    if (this.failure === undefined || this.context.tasks.isClosing) for (const end of this.pauseEnders) end();
  }

  /** Resolves once that many blocks have been written back for the caller, or the cleaner has stopped. */
  waitForCredit(blocks: number): Promise<void> {
    const credited = this.credits.spend(blocks);
    if (this.credits.hasWaiters) this.endPause();
    return credited;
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

  drainEstimateMs(): number {
    return this.drainEstimator.estimateMs();
  }

  beginFullCleaning(): void {
    this.fullCleanings++;
    this.wake();
  }

  endFullCleaning(): void {
    assert(this.fullCleanings-- > 0, 'a full cleaning ends only once');
  }

  beginDrain(): void {
    this.drains++;
  }

  endDrain(): void {
    assert(this.drains-- > 0, 'a drain ends only once');
  }

  /** Cleans all that the SSD can read. Throws if the backing disk fails. */
  async drain(onBatch: () => void): Promise<void> {
    const { volume } = this;
    const { tasks } = this.context;
    assert(this.isDraining, 'a drain could not end if new writes became dirty');
    this.forgetUnwritable();
    while (this.table.dirtyWindowsOf(volume).oldestSinceMs !== undefined && !tasks.isClosing) {
      let failedInARow = 0;
      const cleanedBefore = volume.counters.cleanedBlocks;
      await this.sweep('everything', async (result) => {
        onBatch();
        failedInARow = result.cleanedBlocks === 0 && isDiskFailure(result) ? failedInARow + 1 : 0;
        await this.yieldToClients(result, 0.5);
        return failedInARow < FAILED_BATCHES_PER_DRAIN && !tasks.isClosing;
      });
      const givesUp = failedInARow >= FAILED_BATCHES_PER_DRAIN || volume.counters.cleanedBlocks === cleanedBefore;
      if (this.failure !== undefined && givesUp) throw this.failure;
    }
    if (this.unwritableKeys.size > 0) throw new IoError('EIO', volume.backing.lastError?.message ?? 'a write failed');
  }

  private backgroundReason(): SweepReason | undefined {
    if (this.context.tasks.isClosing || this.isDraining) return undefined;
    return this.planner.reasonFor(this.volume, this.fullCleanings > 0);
  }

  private isUnwritableDue(): boolean {
    const { clock, tasks } = this.context;
    return this.unwritableKeys.size > 0 && !tasks.isClosing && clock.nowMs() >= this.unwritableDueMs;
  }

  private forgetUnwritable(): void {
    for (const key of this.unwritableKeys) this.table.change(this.table.find(key), 0, UNWRITABLE);
  }

  /** Tries a few of the unwritable blocks, in turn. If the disk takes any, the sweeps try all the rest again. */
  private async retryUnwritable(): Promise<void> {
    const keys = this.table.rotateUnwritableKeys(this.volume, FEWEST_WRITES);
    const { cleanedBlocks } = await this.runBatch({ keys: keys.sort((one, other) => one - other) });
    if (cleanedBlocks > 0) this.forgetUnwritable();
    const longerMs = Math.min(2 * this.unwritableRetryMs, LAST_UNWRITABLE_RETRY_MS);
    this.unwritableRetryMs = cleanedBlocks > 0 ? FIRST_RETRY_MS : longerMs;
    this.unwritableDueMs = this.context.clock.nowMs() + this.unwritableRetryMs;
  }

  private async runInBackground(): Promise<void> {
    const { planner, volume } = this;
    if (this.isUnwritableDue()) await this.retryUnwritable();
    let tookStripes = false;
    for (let due = this.backgroundReason(); due; due = this.backgroundReason()) {
      // Whole stripes go first. If they relieve the limit, the scattered blocks get time to gather neighbours.
      const prefersStripes: boolean = due === 'limit' && !tookStripes && this.isWorking && !this.credits.hasWaiters;
      tookStripes = prefersStripes && (volume.stripes?.parityDisks ?? 0) > 0;
      const reason = tookStripes ? 'stripes' : due;
      await this.sweep(reason, async (result) => {
        if (isDiskFailure(result)) await this.backOff(result);
        else await this.yieldToClients(result, reason === 'age' ? 0.25 : 1);
        if (reason === 'idle' && !planner.isIdle(volume)) return false;
        const takesTheOldest = reason === 'age' || reason === 'everything' || reason === 'idle';
        return !this.context.tasks.isClosing && !this.isDraining && (takesTheOldest || !planner.isDueForAge(volume));
      });
      if (this.failure === undefined) this.retryMs = FIRST_RETRY_MS;
    }
    this.isRunning = false;
    this.credits.releaseAll();
  }

  /** `afterBatch` returns whether to go on. */
  private async sweep(reason: SweepReason, afterBatch: (result: BatchResult) => Promise<boolean>): Promise<void> {
    const { clock } = this.context;
    const sweep = this.planner.plan(this.volume, reason);
    const { windows } = sweep;
    let failure: unknown;
    let windowStartMs = clock.nowMs();
    // A window that keeps some of its old dirty blocks must keep its age too.
    let lastUnfinishedWindow = reason === 'stripes' ? windows.length : -1;
    while (sweep.window < windows.length) {
      const firstWindow = sweep.window;
      const startMs = clock.nowMs();
      if (sweep.isAtWindowStart) windowStartMs = startMs;
      const result = await this.runBatch(await sweep.nextBatch(this.writesPerBatch, this.batchBlocks()));
      if (isDiskFailure(result)) {
        failure = this.failure = result.failure;
        lastUnfinishedWindow = Math.max(lastUnfinishedWindow, sweep.window);
      }
      for (let window = Math.max(firstWindow, lastUnfinishedWindow + 1); window < sweep.window; window++) {
        this.table.dirtyWindowsOf(this.volume).renew(windows[window], window === firstWindow ? windowStartMs : startMs);
      }
      if (sweep.window > firstWindow) windowStartMs = startMs;
      if (!(await afterBatch(result))) return;
    }
    this.failure = failure;
  }

  /** A batch is small enough that what writers add on credit meanwhile stays under the dirty limit. */
  private batchBlocks(): number {
    const { maxWriteBlocks, blockBytes } = this.context;
    const headroomBlocks = Math.max(this.planner.dirtyLimitBlocks * (1 - THROTTLE_AT_LIMIT_SHARE), maxWriteBlocks);
    return Math.floor(Math.min(BATCH_BYTES / blockBytes, headroomBlocks));
  }

  private async runBatch(batch: CleaningBatch): Promise<BatchResult> {
    const { volume } = this;
    const { clock } = this.context;
    const result = await volume.cleaningLock.run(async () => {
      const [startMs, readsBefore] = [clock.nowMs(), volume.counters.readMisses];
      const cleaned = await this.batches.clean(volume, batch, (blocks) => this.credits.add(blocks));
      if (cleaned.writes > 0 && cleaned.failure === undefined) {
        this.drainEstimator.noteBatch(batch.keys, clock.nowMs() - startMs, volume.counters.readMisses - readsBefore);
      }
      return cleaned;
    });
    if (result.writes >= this.writesPerBatch / 2) {
      const affordable = (result.writes * BATCH_TARGET_MS) / result.writingMs;
      const bounded = Math.min(affordable, 2 * this.writesPerBatch, MOST_WRITES);
      this.writesPerBatch = Math.max(this.fewestWrites, Math.round(bounded));
    }
    return result;
  }

  /** Leaves the disk to clients for a share of the time that the batch took, unless writers wait for the cleaner. */
  private async yieldToClients({ writingMs }: BatchResult, share: number): Promise<void> {
    const isShared = this.context.clock.nowMs() - this.volume.backing.lastClientIoMs <= 2 * writingMs;
    await this.pause(isShared && !this.credits.hasWaiters ? Math.min(writingMs, BATCH_TARGET_MS * 2) * share : 0);
  }

  private async backOff(result: BatchResult): Promise<void> {
    const fields = { volume: this.volume.name, error: messageOf(result.failure), retry_ms: this.retryMs };
    this.context.log.error(fields, 'could not write dirty blocks back');
    this.credits.releaseAll();
    await this.pause(result.cleanedBlocks > 0 ? FIRST_RETRY_MS : this.retryMs);
    this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
  }

  private pause(durationMs: number): Promise<void> {
    const { clock, tasks } = this.context;
    return new Promise((resolve) => {
      const end = (): void => {
        cancel();
        this.pauseEnders.delete(end);
        resolve();
      };
      const cancel = clock.after(tasks.isClosing ? 0 : durationMs, end);
      this.pauseEnders.add(end);
    });
  }
}
