import type { PolicyContext } from '../policy.js';
import { isBulkWrite } from './history.js';
import type { WorthEstimator } from './worth-estimator.js';

const SAMPLES = 16;
const QUEUE_LENGTH = 4096;
const MAX_NEIGHBOURS = 256;
/** After a restart every block has the same history, which then says nothing about belonging together. */
const MAX_ALIKE = 64;
/** A dirty neighbour may be worth this many victims and still leave with one. */
const WRITE_MARGIN = 1.5;
const BULK_WRITE_MARGIN = 8;
/** How fast `victimWorthMs` follows the latest victims. */
const SMOOTHING = 0.02;
/** When blocks are turned away, or leave without a search, one search is made for every so many to stay current. */
const SKIPS_PER_SEARCH = 16;

/** Finds the cached blocks that are worth least. */
export class VictimSelector {
  /** What a victim is worth lately; zero before the first. */
  victimWorthMs = 0;
  /** A ring of entries that were worth less than that on arrival. Sampling alone would be slow to find them. */
  private readonly queue = new Uint32Array(QUEUE_LENGTH);
  private queueStart = 0;
  private queued = 0;
  /** The keys still to go of the run that is leaving. */
  private runKey = 0;
  private runEndKey = 0;
  private runnerUp = -1;
  private skips = 0;

  constructor(
    private readonly context: PolicyContext,
    private readonly estimator: WorthEstimator,
  ) {}

  /** Queues a new entry for early eviction, if it is worth less than a victim. */
  enqueueIfCheap(entry: number): void {
    if (this.queued === QUEUE_LENGTH || !this.isCheap(entry)) return;
    this.queue[(this.queueStart + this.queued++) % QUEUE_LENGTH] = entry;
  }

  skipSearch(): void {
    if (++this.skips % SKIPS_PER_SEARCH === 0) this.search();
  }

  /** -1 if nothing is cached. A run leaves in the order of the disk. */
  next(): number {
    while (this.runKey < this.runEndKey) {
      const entry = this.context.find(this.runKey++);
      if (entry >= 0 && this.estimator.histories[entry] !== 0) return entry;
    }
    let victim = this.dequeue();
    if (victim < 0) victim = this.search();
    else this.skipSearch();
    if (victim < 0) return victim;
    this.runKey = this.lastNeighbourKey(victim, -1);
    this.runEndKey = this.lastNeighbourKey(victim, 1) + 1;
    return this.next();
  }

  private isCheap(entry: number): boolean {
    return this.victimWorthMs > 0 && this.estimator.entryWorthMs(entry) < this.victimWorthMs;
  }

  /** The newest entry stays queued, since the rest of its request may still be arriving. */
  private dequeue(): number {
    for (let tries = 0; tries < SAMPLES && this.queued > 1; tries++) {
      const entry = this.queue[this.queueStart];
      this.queueStart = (this.queueStart + 1) % QUEUE_LENGTH;
      this.queued--;
      if (this.estimator.histories[entry] !== 0 && this.isCheap(entry)) return entry;
    }
    return -1;
  }

  private search(): number {
    const { estimator } = this;
    if (estimator.sampler.size === 0) return -1;
    let victim =
      this.runnerUp >= 0 && estimator.histories[this.runnerUp] !== 0 ? this.runnerUp : estimator.sampler.draw();
    let lowest = estimator.entryWorthMs(victim);
    let secondLowest = Infinity;
    this.runnerUp = -1;
    for (let sample = 0; sample < SAMPLES; sample++) {
      const entry = estimator.sampler.draw();
      const worth = entry === victim ? Infinity : estimator.entryWorthMs(entry);
      if (worth >= secondLowest) continue;
      this.runnerUp = worth < lowest ? victim : entry;
      secondLowest = Math.max(worth, lowest);
      if (worth < lowest) victim = entry;
      lowest = Math.min(worth, lowest);
    }
    this.victimWorthMs =
      this.victimWorthMs > 0 ? this.victimWorthMs * (lowest / this.victimWorthMs) ** SMOOTHING : lowest;
    return victim;
  }

  /**
   * Neighbours with the victim's history leave with it, since a page with one block missing still pays a seek.
   * So do dirty neighbours of a dirty victim that are worth little more, since they can be written back together.
   */
  private lastNeighbourKey(victim: number, direction: number): number {
    const { estimator, context } = this;
    const { histories } = estimator;
    const limitMs = context.isDirty?.(victim)
      ? this.victimWorthMs * (isBulkWrite(histories[victim]) ? BULK_WRITE_MARGIN : WRITE_MARGIN)
      : 0;
    let last = victim;
    for (let count = 0; count < MAX_NEIGHBOURS; count++) {
      const entry = context.find(context.keys[last] + direction);
      if (entry < 0 || histories[entry] === 0) break;
      const isAlike = count < MAX_ALIKE && histories[entry] === histories[last];
      if (!isAlike && !(limitMs > 0 && context.isDirty?.(entry) && estimator.entryWorthMs(entry) < limitMs)) break;
      last = entry;
    }
    return context.keys[last];
  }
}
