import { Random } from '../../base/random.js';
import { KeyIndex } from '../../base/structures/key-index.js';

const REPLACEMENT_SAMPLES = 5;

/**
 * The temperatures of a bounded number of aligned runs of blocks. When it is full, a cold run makes way.
 *
 * Heat halves with every epoch. A level is log2(heat) + epoch, which stays the same as time passes:
 * nothing is ever swept to age it, and levels taken at different times compare directly.
 */
export class Temperatures {
  readonly levels: Float64Array;
  private readonly runs: Float64Array;
  private readonly index: KeyIndex;
  private readonly random = new Random(2);
  private used = 0;

  constructor(
    slots: number,
    readonly runBlocks: number,
  ) {
    this.levels = new Float64Array(slots);
    this.runs = new Float64Array(slots);
    this.index = new KeyIndex(this.runs);
  }

  /** The slots below this are in use. */
  get size(): number {
    return this.used;
  }

  firstKey(slot: number): number {
    return this.runs[slot] * this.runBlocks;
  }

  /** The slot of the run that holds a key, or -1. */
  find(key: number): number {
    return this.index.find(Math.floor(key / this.runBlocks));
  }

  /** -Infinity for a run that is not tracked. */
  levelOf(key: number): number {
    const slot = this.find(key);
    return slot < 0 ? -Infinity : this.levels[slot];
  }

  /** Starts to track the run that holds a key, with no heat. Returns its slot. */
  add(key: number): number {
    const slot = this.used < this.runs.length ? this.used++ : this.dropCold();
    this.runs[slot] = Math.floor(key / this.runBlocks);
    this.levels[slot] = -Infinity;
    this.index.add(slot);
    return slot;
  }

  /** Adds heat to the run that holds a key. Returns its slot. */
  warm(key: number, heat: number, epoch: number): number {
    let slot = this.find(key);
    if (slot < 0) slot = this.add(key);
    this.levels[slot] = epoch + Math.log2(Math.exp((this.levels[slot] - epoch) * Math.LN2) + heat);
    return slot;
  }

  private dropCold(): number {
    let coldest = this.random.below(this.used);
    for (let sample = 1; sample < REPLACEMENT_SAMPLES; sample++) {
      const slot = this.random.below(this.used);
      if (this.levels[slot] < this.levels[coldest]) coldest = slot;
    }
    this.index.remove(coldest);
    return coldest;
  }
}
