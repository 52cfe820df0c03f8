import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import { THROTTLE_AT_LIMIT_SHARE } from '../tuning.js';
import type { Piece } from '../volume/request.js';
import type { Scheduler } from './cleaners.js';
import { dirtyLimitBlocks } from './sweep-plan.js';

/** Keeps writers from outrunning the scheduler. */
export class DirtyLimit {
  constructor(
    private readonly parts: Uses<'clock' | 'settings' | 'table' | 'residency'>,
    private readonly scheduler: Scheduler,
  ) {}

  get isThrottling(): boolean {
    return this.parts.table.total.dirty >= dirtyLimitBlocks(this.parts) * THROTTLE_AT_LIMIT_SHARE;
  }

  /**
   * Near the dirty limit, holds a write back until the cleaner has made up for it: sorted writes are quicker than
   * the client's own would be. Says false for a write that is better sent straight to the volume.
   */
  async throttle(piece: Piece): Promise<boolean> {
    const { table, clock } = this.parts;
    let newBlocks = 0;
    for (let key = piece.key; key < piece.key + piece.blocks; key++) if (!table.is(table.find(key), DIRTY)) newBlocks++;
    if (newBlocks === 0) return true;
    if (piece.sequential && newBlocks === piece.blocks) return false;
    const cleaner = this.scheduler.of(piece.volume);
    this.scheduler.wake();
    if (cleaner.isWorking) {
      const startMs = clock.nowMs();
      const credited = cleaner.credits.spend(newBlocks);
      if (cleaner.credits.hasWaiters) cleaner.hurry();
      await credited;
      piece.volume.counters.throttledMs += clock.nowMs() - startMs;
    }
    return table.total.dirty + newBlocks <= dirtyLimitBlocks(this.parts);
  }
}
