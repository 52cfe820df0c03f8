import type { Volume } from '../volume/volume.js';
import type { ReadAheadCounters } from './sources.js';

/** Credit is counted in seeks: the time of one miss. */
const OPENING_CREDIT = 64;
const MAX_CREDIT = 2048;
const MAX_DEBT = 64;
/** A request in a batch costs less than a miss. At this price a source breaks even if half of them are used. */
const REQUEST_PRICE = 0.5;
/** A source that has not paid off may still spend one seek for every 500 misses, so that it can try again. */
const CREDIT_PER_MISS = 0.002;
/** A source without credit earns it back faster while its predictions keep coming true. */
const CREDIT_PER_PREDICTED_MISS = 1 / 16;

/** What one source has read on one volume, and whether that has saved more time than it took. */
export class PrefetchBudget {
  readonly counters: ReadAheadCounters = { fetchedBlocks: 0, usedBlocks: 0, wastedBlocks: 0 };
  private credit = OPENING_CREDIT;

  constructor(
    readonly volume: Volume,
    private readonly blockBytes: number,
  ) {}

  /** How many requests of its own the source can pay for. At 0 it may not widen a client's either. */
  get requests(): number {
    return Math.max(0, Math.floor(this.credit / REQUEST_PRICE));
  }

  noteRequest(): void {
    this.add(-REQUEST_PRICE);
  }

  noteFetched(blocks: number): void {
    this.counters.fetchedBlocks += blocks;
    this.volume.counters.prefetchedBlocks += blocks;
  }

  noteUsed(blocks: number): void {
    this.counters.usedBlocks += blocks;
  }

  /** Only an unused block's transfer is charged, since a used one had to be transferred anyway. */
  noteWasted(blocks: number): void {
    const { backingMsPerByte, backingReadMs } = this.volume.costs.forPolicy;
    this.counters.wastedBlocks += blocks;
    this.add((-blocks * this.blockBytes * backingMsPerByte) / backingReadMs);
  }

  noteSavedSeek(): void {
    this.add(1);
  }

  noteMiss(): void {
    if (this.credit < OPENING_CREDIT) this.add(CREDIT_PER_MISS);
  }

  notePredictedMiss(): void {
    this.add(CREDIT_PER_PREDICTED_MISS);
  }

  private add(seeks: number): void {
    this.credit = Math.min(Math.max(this.credit + seeks, -MAX_DEBT), MAX_CREDIT);
  }
}
