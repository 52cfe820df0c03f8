import type { PolicyContext } from '../policy.js';
import type { Appraiser } from './appraiser.js';
import { isBulkWrite } from './history.js';

const SAMPLES = 16;
const SUSPECTS = 4096;
const MAX_COMPANIONS = 256;
/** After a restart every block has the same history, which then says nothing about belonging together. */
const MAX_ALIKE = 64;
/** A dirty neighbour may be worth this many victims and still leave with one. */
const WRITE_MARGIN = 1.5;
const BULK_WRITE_MARGIN = 8;
/** How fast the going worth follows the victims'. */
const SMOOTHING = 0.02;
/** When blocks are turned away, or leave without a search, one search is made for every so many to stay current. */
const SKIPS_PER_SEARCH = 16;

/** Finds the cached blocks that are worth least. */
export class Victims {
  /** What a victim is worth lately; zero before the first. */
  goingWorthMs = 0;
  /** A ring of entries that were worth less than that on arrival. Sampling alone would let them linger. */
  private readonly suspects = new Uint32Array(SUSPECTS);
  private firstSuspect = 0;
  private suspectCount = 0;
  /** The keys still to go of the run that is leaving. */
  private runKey = 0;
  private runEndKey = 0;
  private runnerUp = -1;
  private skips = 0;

  constructor(
    private readonly context: PolicyContext,
    private readonly appraiser: Appraiser,
  ) {}

  /** Lines a new entry up to leave early, if it is worth less than a victim. */
  screen(entry: number): void {
    if (this.suspectCount === SUSPECTS || !this.isCheap(entry)) return;
    this.suspects[(this.firstSuspect + this.suspectCount++) % SUSPECTS] = entry;
  }

  skipSearch(): void {
    if (++this.skips % SKIPS_PER_SEARCH === 0) this.search();
  }

  /** -1 if nothing is cached. A run leaves in the order of the disk. */
  next(): number {
    while (this.runKey < this.runEndKey) {
      const entry = this.context.find(this.runKey++);
      if (entry >= 0 && this.appraiser.histories[entry] !== 0) return entry;
    }
    let victim = this.nextSuspect();
    if (victim < 0) victim = this.search();
    else this.skipSearch();
    if (victim < 0) return victim;
    this.runKey = this.lastCompanionKey(victim, -1);
    this.runEndKey = this.lastCompanionKey(victim, 1) + 1;
    return this.next();
  }

  private isCheap(entry: number): boolean {
    return this.goingWorthMs > 0 && this.appraiser.entryWorthMs(entry) < this.goingWorthMs;
  }

  /** The newest suspect stays, since the rest of its request may still be arriving. */
  private nextSuspect(): number {
    for (let tries = 0; tries < SAMPLES && this.suspectCount > 1; tries++) {
      const entry = this.suspects[this.firstSuspect];
      this.firstSuspect = (this.firstSuspect + 1) % SUSPECTS;
      this.suspectCount--;
      if (this.appraiser.histories[entry] !== 0 && this.isCheap(entry)) return entry;
    }
    return -1;
  }

  private search(): number {
    const { appraiser } = this;
    if (appraiser.sampler.size === 0) return -1;
    let victim =
      this.runnerUp >= 0 && appraiser.histories[this.runnerUp] !== 0 ? this.runnerUp : appraiser.sampler.draw();
    let lowest = appraiser.entryWorthMs(victim);
    let secondLowest = Infinity;
    this.runnerUp = -1;
    for (let sample = 0; sample < SAMPLES; sample++) {
      const entry = appraiser.sampler.draw();
      const worth = entry === victim ? Infinity : appraiser.entryWorthMs(entry);
      if (worth >= secondLowest) continue;
      this.runnerUp = worth < lowest ? victim : entry;
      secondLowest = Math.max(worth, lowest);
      if (worth < lowest) victim = entry;
      lowest = Math.min(worth, lowest);
    }
    this.goingWorthMs = this.goingWorthMs > 0 ? this.goingWorthMs * (lowest / this.goingWorthMs) ** SMOOTHING : lowest;
    return victim;
  }

  /**
   * Neighbours with the victim's history leave with it, since a page with one block missing still pays a seek.
   * So do dirty neighbours of a dirty victim that are worth little more, since they can go home in the same write.
   */
  private lastCompanionKey(victim: number, direction: number): number {
    const { appraiser, context } = this;
    const { histories } = appraiser;
    const limitMs = context.isDirty?.(victim)
      ? this.goingWorthMs * (isBulkWrite(histories[victim]) ? BULK_WRITE_MARGIN : WRITE_MARGIN)
      : 0;
    let last = victim;
    for (let count = 0; count < MAX_COMPANIONS; count++) {
      const entry = context.find(context.keys[last] + direction);
      if (entry < 0 || histories[entry] === 0) break;
      const isAlike = count < MAX_ALIKE && histories[entry] === histories[last];
      if (!isAlike && !(limitMs > 0 && context.isDirty?.(entry) && appraiser.entryWorthMs(entry) < limitMs)) break;
      last = entry;
    }
    return context.keys[last];
  }
}
