import type { Uses } from '../parts.js';
import type { Volume } from '../volume/volume.js';
import { Cleaner } from './cleaner.js';
import { pressure } from './sweep-plan.js';

/** Has a cleaner for each volume, and wakes them. */
export class Scheduler {
  private readonly byVolume: Map<Volume, Cleaner>;
  private isStarted = false;

  constructor(
    private readonly parts: Uses<
      | 'clock'
      | 'log'
      | 'tasks'
      | 'settings'
      | 'blockBytes'
      | 'pieceBlocks'
      | 'volumes'
      | 'table'
      | 'ssd'
      | 'loader'
      | 'residency'
    >,
  ) {
    this.byVolume = new Map(parts.volumes.map((volume) => [volume, new Cleaner(parts, volume)]));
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
    if (pressure(this.parts)) this.wake();
  }

  hurry(): void {
    for (const cleaner of this.byVolume.values()) cleaner.hurry();
  }

  /** Takes home what a failed flush of the SSD left in doubt, or throws. */
  async rescueDoubtful(volume: Volume): Promise<void> {
    const { ssd, table } = this.parts;
    const doubtful = [...ssd.doubtful].filter((entry) => table.volumeOf(entry) === volume);
    await this.of(volume).cleanNow(doubtful.map((entry) => table.keys[entry]));
    // Until the journal says that they are home, recovery would fall back to older dirty copies.
    await ssd.journal.synced(ssd.journal.lastSequence);
  }
}
