import type { Access } from '../policy.js';

/** A read follows a miss if it comes within this many misses. */
const RECENT_MISSES = 128;
/** Distances are counted in requests the size of the miss, up to this many. */
const MAX_STEPS = 8;
/** One for each doubling of the request's size, twice: for a miss that starts a run, and for one that continues it. */
const CLASSES = 2 * 16;
const MISSES_REMEMBERED = 1024;
/** Added to a class's misses, so that one coincidence starts nothing. */
const PRIOR_MISSES = 4;

/**
 * Learns how often a miss is followed at once by reads of the next few pages, as in a short range scan, which is over
 * before it counts as a sequential stream.
 */
export class ShortRuns {
  private readonly endKeys = new Float64Array(RECENT_MISSES);
  private readonly blocks = new Float64Array(RECENT_MISSES);
  private readonly classes = new Uint8Array(RECENT_MISSES);
  private readonly stepsFetched = new Uint8Array(RECENT_MISSES);
  private next = 0;
  /** For each class its misses, and then how many were followed at each distance. */
  private readonly counts = new Float32Array(CLASSES * (MAX_STEPS + 1));
  private continuesRun = false;

  /** Notes a read that the SSD could not have served unaided. Returns whether reading ahead has covered it. */
  follow({ key, blocks }: Access): boolean {
    let isCovered = false;
    this.continuesRun = false;
    for (let miss = 0; miss < RECENT_MISSES; miss++) {
      const gap = key - this.endKeys[miss];
      if (gap < 0 || gap + blocks > MAX_STEPS * this.blocks[miss]) continue;
      const steps = Math.ceil((gap + blocks) / this.blocks[miss]);
      this.counts[this.classes[miss] * (MAX_STEPS + 1) + steps]++;
      this.continuesRun ||= gap === 0;
      isCovered ||= steps <= this.stepsFetched[miss];
    }
    return isCovered;
  }

  /** Notes a miss, and returns how many blocks after it are worth their price in seeks. */
  blocksAhead({ key, blocks }: Access, seeksPerBlock: number): number {
    const { counts } = this;
    const missClass = Math.min(31 - Math.clz32(blocks), CLASSES / 2 - 1) * 2 + (this.continuesRun ? 1 : 0);
    const row = missClass * (MAX_STEPS + 1);
    if (++counts[row] > MISSES_REMEMBERED) for (let steps = 0; steps <= MAX_STEPS; steps++) counts[row + steps] /= 2;
    let bestSteps = 0;
    for (let steps = 1, gain = 0, bestGain = 0; steps <= MAX_STEPS; steps++) {
      gain += counts[row + steps] / (counts[row] + PRIOR_MISSES) - blocks * seeksPerBlock;
      if (gain <= bestGain) continue;
      bestSteps = steps;
      bestGain = gain;
    }
    this.endKeys[this.next] = key + blocks;
    this.blocks[this.next] = blocks;
    this.classes[this.next] = missClass;
    this.stepsFetched[this.next] = bestSteps;
    this.next = (this.next + 1) % RECENT_MISSES;
    return bestSteps * blocks;
  }
}
