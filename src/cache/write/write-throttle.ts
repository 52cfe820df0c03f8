import type { Clock } from '../../base/async/clock.js';
import { DIRTY } from '../../mapping/columns.js';
import { THROTTLE_AT_LIMIT_SHARE } from '../cleaning/cleaner.js';
import type { Cleaners } from '../cleaning/cleaners.js';
import type { SpaceManager } from '../space/space-manager.js';
import type { BlockTable } from '../table/block-table.js';
import type { Subrequest } from '../volume/request.js';

/** Keeps write-back writes under the dirty limit. */
export class WriteThrottle {
  constructor(
    private readonly clock: Clock,
    private readonly table: BlockTable,
    private readonly space: Pick<SpaceManager, 'dirtyLimitBlocks'>,
    private readonly cleaners: Cleaners,
  ) {}

  get isActive(): boolean {
    return this.table.total.dirty >= this.space.dirtyLimitBlocks * THROTTLE_AT_LIMIT_SHARE;
  }

  /**
   * Holds a write back until the cleaner has made up for it, since the cleaner's sorted writes are quicker than the
   * client's own would be. Returns false for a write that is better sent straight to the backing disk.
   */
  async admit({ volume, key, blocks, sequential }: Subrequest): Promise<boolean> {
    const { table, clock } = this;
    let newBlocks = 0;
    for (let next = key; next < key + blocks; next++) if (!table.is(table.find(next), DIRTY)) newBlocks++;
    if (newBlocks === 0) return true;
    if (sequential && newBlocks === blocks) return false;
    const cleaner = this.cleaners.of(volume);
    this.cleaners.wake();
    if (cleaner.isWorking) {
      const startMs = clock.nowMs();
      await cleaner.waitForCredit(newBlocks);
      volume.counters.throttledMs += clock.nowMs() - startMs;
    }
    return table.total.dirty + newBlocks <= this.space.dirtyLimitBlocks;
  }
}
