/** Copying goes on in full as long as one copy in this many is read again. */
const EARNED_PER_HIT = 32;
/** Without that, one read in this many is still copied. */
const PROBE_INTERVAL = 16;

/**
 * Limits copies from the SSD into a full RAM tier. When the hot set is far larger than the tier, a copy is evicted
 * before anyone reads it, and only slows the hit. A few still get in, so that a new hot set is noticed.
 */
export class PromotionLimiter {
  private allowedBlocks: number;
  private refusals = 0;

  constructor(private readonly frames: number) {
    this.allowedBlocks = frames;
  }

  /** RAM has served a block that the SSD holds too. */
  noteRamHit(): void {
    this.allowedBlocks = Math.min(this.allowedBlocks + EARNED_PER_HIT, this.frames);
  }

  allows(blocks: number): boolean {
    if (this.allowedBlocks <= 0) return ++this.refusals % PROBE_INTERVAL === 0;
    this.allowedBlocks -= blocks;
    return true;
  }
}
