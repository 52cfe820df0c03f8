import { DIRTY } from '../../mapping/columns.js';
import type { Core } from '../core.js';
import type { Piece } from '../requests/piece.js';
import { THROTTLE_AT_LIMIT_SHARE } from '../tuning.js';
import type { Volume } from '../volume/volume-state.js';
import { Cleaner } from './cleaner.js';
import { dirtyLimitBlocks, pressure } from './sweep-plan.js';

/** The volumes' cleaners, and the dirty limit that they share. */
export class Cleaners {
  private readonly byVolume: Map<Volume, Cleaner>;
  private isStarted = false;

  constructor(private readonly core: Core) {
    this.byVolume = new Map(core.volumes.map((volume) => [volume, new Cleaner(core, volume)]));
  }

  of(volume: Volume): Cleaner {
    return this.byVolume.get(volume) as Cleaner;
  }

  start(): void {
    this.isStarted = true;
  }

  wake(): void {
    if (this.isStarted) for (const cleaner of this.byVolume.values()) cleaner.wake();
  }

  wakeIfPressed(): void {
    if (pressure(this.core)) this.wake();
  }

  hurry(): void {
    for (const cleaner of this.byVolume.values()) cleaner.hurry();
  }

  /** Takes home what a failed flush of the SSD left in doubt, or throws. */
  async rescueDoubtful(volume: Volume): Promise<void> {
    const { ssd, table } = this.core;
    const doubtful = [...ssd.doubtful].filter((entry) => table.volumeOf(entry) === volume);
    await this.of(volume).cleanNow(doubtful.map((entry) => table.keys[entry]));
    // Until the journal says that they are home, recovery would fall back to older dirty copies.
    await ssd.journal.synced(ssd.journal.lastSequence);
  }

  get isThrottling(): boolean {
    return this.core.table.total.dirty >= dirtyLimitBlocks(this.core) * THROTTLE_AT_LIMIT_SHARE;
  }

  /**
   * Near the dirty limit, holds a write back until the cleaner has made up for it: sorted writes are quicker than
   * the client's own would be. Says false for a write that is better sent straight to the volume.
   */
  async throttle(piece: Piece): Promise<boolean> {
    const { table, clock } = this.core;
    let newBlocks = 0;
    for (let key = piece.key; key < piece.key + piece.blocks; key++) if (!table.is(table.find(key), DIRTY)) newBlocks++;
    if (newBlocks === 0) return true;
    if (piece.sequential && newBlocks === piece.blocks) return false;
    const cleaner = this.of(piece.volume);
    this.wake();
    if (cleaner.isWorking) {
      const startMs = clock.nowMs();
      const credited = cleaner.credits.spend(newBlocks);
      if (cleaner.credits.hasWaiters) cleaner.hurry();
      await credited;
      piece.volume.counters.throttledMs += clock.nowMs() - startMs;
    }
    return table.total.dirty + newBlocks <= dirtyLimitBlocks(this.core);
  }
}
