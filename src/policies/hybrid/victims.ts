import type { PolicyContext } from '../policy.js';
import type { Appraiser } from './appraiser.js';

const SAMPLES = 16;
const SUSPECTS = 4096;
const MAX_COMPANIONS = 64;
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
  /** Neighbours of the last victim that share its history. A page with one block missing still pays a seek. */
  private readonly companions = new Uint32Array(2 * MAX_COMPANIONS);
  private companionCount = 0;
  private companionHistory = 0;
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

  /** -1 if nothing is cached. */
  next(): number {
    const { histories } = this.appraiser;
    while (this.companionCount > 0) {
      const entry = this.companions[--this.companionCount];
      if (histories[entry] === this.companionHistory) return entry;
    }
    let victim = this.nextSuspect();
    if (victim < 0) victim = this.search();
    else this.skipSearch();
    if (victim < 0) return victim;
    this.companionHistory = histories[victim];
    this.gatherCompanions(victim, -1);
    this.gatherCompanions(victim, 1);
    return victim;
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

  private gatherCompanions(victim: number, direction: number): void {
    for (let distance = 1; distance <= MAX_COMPANIONS; distance++) {
      const entry = this.context.find(this.context.keys[victim] + direction * distance);
      if (entry < 0 || this.appraiser.histories[entry] !== this.companionHistory) return;
      this.companions[this.companionCount++] = entry;
    }
  }
}
