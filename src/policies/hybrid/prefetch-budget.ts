import type { Cause, PolicyContext } from '../policy.js';

const WEAR_RATIO = 2;
/** Until prefetched blocks are used, this many may be stored for each that a client brings in. */
const PREFETCHES_PER_DEMAND = 1 / 4;
/** Each one that is used lets this many more in. */
const PREFETCHES_PER_USE = 16;
/** Room that has never been used displaces nothing, and is priced that much lower. */
const PREFETCHES_PER_USE_WHILE_FILLING = 240;
/** Some of what is fetched is refused, or overtaken by a write. */
const UNSTORED_PER_DEMAND = 1;
/** The counts cover about this many times the cache's size, so that a quiet month cannot pay for a wasteful day. */
const CAPACITIES_REMEMBERED = 2;

/**
 * Limits the blocks that reach the SSD before a client has asked for them. They must be within both of two limits.
 *
 * One holds the wear to twice that of a cache that admits every miss and fetches nothing around it. That cache would
 * have written each block that is missed or written here, and each fetched block that is then used.
 * The other lets in only a few until such blocks are used.
 *
 * An empty cache is worth filling early, which wears it once. So the first limit allows that much in advance.
 */
export class PrefetchBudget {
  private demanded = 0;
  private storedOnDemand = 0;
  private proposed = 0;
  private prefetched = 0;
  private used = 0;
  private isFilling = true;

  constructor(private readonly context: PolicyContext) {}

  get blocksLeft(): number {
    const { storedOnDemand, used } = this;
    // A block that was read ahead into RAM is stored without ever being missed.
    const demanded = Math.max(this.demanded, storedOnDemand);
    const advance = this.isFilling ? this.context.capacity : 0;
    const byWear = Math.max(WEAR_RATIO * (demanded + used), advance) - storedOnDemand;
    const byUsefulness =
      demanded * PREFETCHES_PER_DEMAND +
      used * (this.isFilling ? PREFETCHES_PER_USE_WHILE_FILLING : PREFETCHES_PER_USE);
    return Math.min(byWear, byUsefulness) - this.prefetched;
  }

  /** Fetching costs the volume's time even if the engine then stores nothing, as under a write limit. */
  get blocksToFetch(): number {
    return this.blocksLeft - Math.max(0, this.proposed - this.prefetched - this.demanded * UNSTORED_PER_DEMAND);
  }

  noteEviction(): void {
    this.isFilling = false;
  }

  noteProposed(blocks: number): void {
    this.proposed += blocks;
  }

  /** A client has read a block that came from the volume. */
  noteDemand(): void {
    if (++this.demanded < this.context.capacity * CAPACITIES_REMEMBERED) return;
    this.demanded /= 2;
    this.storedOnDemand /= 2;
    this.proposed /= 2;
    this.prefetched /= 2;
    this.used /= 2;
  }

  /** A client has read a block that was stored before anyone asked for it. */
  noteUse(): void {
    this.used++;
  }

  noteStored(cause: Cause): void {
    if (cause === 'prefetch') this.prefetched++;
    else if (cause === 'read' || cause === 'write') this.storedOnDemand++;
    if (cause === 'write') this.noteDemand();
  }
}
