import { Random } from '../base/random.js';
import { PREFETCHED } from './hybrid/history.js';
import { PrefetchBudget } from './hybrid/prefetch-budget.js';
import { ShortRuns } from './hybrid/short-runs.js';
import { VictimSelector } from './hybrid/victim-selector.js';
import { WorthEstimator } from './hybrid/worth-estimator.js';
import type { Access, BlockRange, PolicyContext, SsdPolicy } from './policy.js';
import { isLastRead, isScan } from './shared/scan.js';

/** Estimates are noisy and an SSD wears, so a block must be worth this much more than the one that it displaces. */
const READ_MARGIN = 1.5;
const PREFETCH_MARGIN = 4;
/** In seeks per byte, on top of the transfer: the price of a write to a full SSD, and of space that nothing needs. */
const WEAR_PRICE = 0.03 / 4096;
const SPARE_SPACE_PRICE = 0.002 / 4096;
/** Once eviction has begun, the cache has room to spare only below this share; above it, a sweep has just ended. */
const SPARE_ROOM_BELOW = 0.75;

/**
 * The default policy. It keeps the blocks that save their volume the most time, by an estimate that it learns as it
 * runs from each block's own history, the temperature of its extent and its hints. See docs/internals/policies.md.
 */
export class Hybrid implements SsdPolicy {
  private readonly estimator: WorthEstimator;
  private readonly victims: VictimSelector;
  private readonly budget: PrefetchBudget;
  private readonly shortRuns = new ShortRuns();
  private readonly random = new Random(4);
  /** A request pays one seek however long it is, so one block, picked at random, stands for it. */
  private trainingKey = -1;

  constructor(private readonly context: PolicyContext) {
    this.estimator = new WorthEstimator(context);
    this.victims = new VictimSelector(context, this.estimator);
    this.budget = new PrefetchBudget(context);
  }

  observe(access: Access): void {
    this.trainingKey = access.key + this.random.below(access.blocks);
  }

  hit(entry: number, access: Access, inRam: boolean): void {
    const key = this.context.keys[entry];
    const isPrefetched = (this.estimator.histories[entry] & PREFETCHED) !== 0;
    if (key === this.trainingKey) {
      this.estimator.train(key, entry, access, (isPrefetched && this.followsMiss(access)) || inRam);
    }
    if (isScan(access)) return;
    this.estimator.used(entry, access);
    if (access.cause === 'write') this.budget.noteStored('write');
    else if (isPrefetched) this.budget.noteUse();
  }

  miss(key: number, access: Access, inRam: boolean): void {
    if (key === this.trainingKey) this.estimator.train(key, -1, access, this.followsMiss(access) || inRam);
    if (!isScan(access)) this.estimator.missed(key, access);
    if (access.cause === 'read' && (!inRam || access.sequential)) this.budget.noteDemand();
  }

  admit(access: Access, full: boolean): boolean {
    const hasSpareRoom =
      this.victims.victimWorthMs === 0 || this.estimator.sampler.size < this.context.capacity * SPARE_ROOM_BELOW;
    this.estimator.hasRoom = !full && hasSpareRoom;
    // A refused write would make a commit wait for the volume.
    if (access.cause === 'write') return true;
    if (access.sequential || isScan(access) || isLastRead(access)) return false;
    if (access.cause === 'prefetch') {
      if (access.blocks > this.budget.blocksLeft) return false;
      return this.estimator.hasRoom || this.meanWorthMs(access) >= this.prefetchThresholdMs();
    }
    if (!full) return true;
    this.victims.skipSearch();
    return this.estimator.offeredWorthMs(access.key, access) >= this.victims.victimWorthMs * READ_MARGIN;
  }

  insert(entry: number, access: Access): void {
    this.estimator.inserted(entry, access);
    this.budget.noteStored(access.cause);
    if (access.cause === 'write') this.victims.enqueueIfCheap(entry);
  }

  evict(): number {
    const victim = this.victims.next();
    this.budget.noteEviction();
    if (victim >= 0) this.estimator.removed(victim, true);
    return victim;
  }

  remove(entry: number): void {
    this.estimator.removed(entry, false);
  }

  worthOf(entry: number): number {
    return this.estimator.entryWorthMs(entry);
  }

  exportModel(): Float32Array {
    return this.estimator.model.save();
  }

  importModel(model: Float32Array): void {
    this.estimator.model.restore(model);
  }

  /** As much of the miss's extent as is likely to repay its cost, and the next pages if reads tend to run on. */
  fetchAround(access: Access): BlockRange | undefined {
    const { blockBytes } = this.context;
    const { backingReadMs, backingMsPerByte } = access.costs;
    const missEnd = access.key + access.blocks;
    const ahead = this.shortRuns.blocksAhead(
      access,
      (backingMsPerByte / backingReadMs + SPARE_SPACE_PRICE) * blockBytes,
    );
    const prefetch: Access = { ...access, cause: 'prefetch' };
    const { extentBlocks } = this.estimator;
    const key = access.key - this.blocksWorthFetching(prefetch, access.key, -1, access.key % extentBlocks);
    const after = this.blocksWorthFetching(prefetch, missEnd - 1, 1, extentBlocks - 1 - ((missEnd - 1) % extentBlocks));
    const blocks = missEnd + Math.max(ahead, after) - key;
    return blocks > access.blocks ? { key, blocks } : undefined;
  }

  /** How many of the `inExtent` blocks on one side of `edgeKey` it pays best to fetch. */
  private blocksWorthFetching(prefetch: Access, edgeKey: number, direction: number, inExtent: number): number {
    const { estimator, budget, context } = this;
    const limit = Math.min(inExtent, budget.blocksToFetch / 2);
    const { backingReadMs, backingMsPerByte } = prefetch.costs;
    const { hasRoom } = estimator;
    const thresholdMs = hasRoom ? 0 : this.prefetchThresholdMs();
    if (limit < 1 || estimator.worthMs(edgeKey, PREFETCHED) < thresholdMs / 2) return 0;
    const transferMs = context.blockBytes * backingMsPerByte;
    const storingMs = context.blockBytes * (hasRoom ? SPARE_SPACE_PRICE : WEAR_PRICE) * backingReadMs;
    let best = 0;
    let bestUncached = 0;
    for (let distance = 1, uncached = 0, gainMs = 0, bestGainMs = 0; distance <= limit; distance++) {
      const key = edgeKey + direction * distance;
      gainMs -= transferMs;
      if (context.find(key) >= 0) continue;
      uncached++;
      const worthMs = estimator.offeredWorthMs(key, prefetch);
      // However hot a block is, fetching it early saves one miss at most.
      gainMs += (worthMs - thresholdMs) / (1 + (2 * worthMs) / backingReadMs) - storingMs;
      if (gainMs <= bestGainMs) continue;
      best = distance;
      bestUncached = uncached;
      bestGainMs = gainMs;
    }
    budget.noteProposed(bestUncached);
    return best;
  }

  private followsMiss(access: Access): boolean {
    return access.cause === 'read' && !access.sequential && this.shortRuns.follow(access);
  }

  /** Victims are often one-off writes; what a stream of prefetches displaces is worth more than they are. */
  private prefetchThresholdMs(): number {
    return this.estimator.lowQuantileWorthMs * PREFETCH_MARGIN;
  }

  private meanWorthMs(access: Access): number {
    let totalMs = 0;
    for (let block = 0; block < access.blocks; block++)
      totalMs += this.estimator.offeredWorthMs(access.key + block, access);
    return totalMs / access.blocks;
  }
}
