import type { Volume } from '../volume/volume.js';
import type { ReadAheadCounters } from './sources.js';

/** Credit is counted in seeks: the time of one miss. */
const OPENING_CREDIT = 64;
const MAX_CREDIT = 2048;
const MAX_DEBT = 64;
/** A request in a batch costs less than a miss, but must be worth the risk: half of them must be used. */
const REQUEST_PRICE = 0.5;
/** From each miss. It lets a source that never pays try again, and bounds what that adds to the volume's work. */
const TRICKLE = 0.002;
/** From each miss that a long trail foresaw while its source had no credit. */
const FORESIGHT = 1 / 16;

/** What one source has read on one volume, and whether that has saved more time than it took. */
export class Account {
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

  requested(): void {
    this.add(-REQUEST_PRICE);
  }

  fetched(blocks: number): void {
    this.counters.fetchedBlocks += blocks;
    this.volume.counters.prefetchedBlocks += blocks;
  }

  used(blocks: number): void {
    this.counters.usedBlocks += blocks;
  }

  /** A block that is used had to be transferred anyway. */
  wasted(blocks: number): void {
    const { backingMsPerByte, backingReadMs } = this.volume.costs.forPolicy;
    this.counters.wastedBlocks += blocks;
    this.add((-blocks * this.blockBytes * backingMsPerByte) / backingReadMs);
  }

  sparedRead(): void {
    this.add(1);
  }

  missed(): void {
    if (this.credit < OPENING_CREDIT) this.add(TRICKLE);
  }

  foresaw(): void {
    this.add(FORESIGHT);
  }

  private add(seeks: number): void {
    this.credit = Math.min(Math.max(this.credit + seeks, -MAX_DEBT), MAX_CREDIT);
  }
}
