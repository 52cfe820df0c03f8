import type { JournaledMapping } from '../ssd/journaled-mapping.js';
import type { Volume } from '../volume/volume.js';
import type { Cleaner } from './cleaner.js';
import type { SweepPlanner } from './sweep-plan.js';

/** The cleaners of all the volumes. They share one dirty limit, so a write to any volume may wake them all. */
export class Cleaners {
  private isStarted = false;

  constructor(
    private readonly byVolume: ReadonlyMap<Volume, Cleaner>,
    private readonly planner: SweepPlanner,
    private readonly mapping: JournaledMapping,
  ) {}

  of(volume: Volume): Cleaner {
    return this.byVolume.get(volume) as Cleaner;
  }

  start(): void {
    this.isStarted = true;
    this.wake();
  }

  wake(): void {
    if (this.isStarted) for (const cleaner of this.byVolume.values()) cleaner.wake();
  }

  wakeIfUnderPressure(): void {
    if (this.planner.pressure) this.wake();
  }

  endPauses(): void {
    for (const cleaner of this.byVolume.values()) cleaner.endPause();
  }

  /** How long a drain of these volumes would take if their disks were idle. They are drained side by side. */
  drainEstimateMs(volumes: readonly Volume[]): number {
    return Math.max(0, ...volumes.map((volume) => this.of(volume).drainEstimateMs()));
  }

  /** While `task` runs, all that is dirty on these volumes is written back in the background. */
  async whileCleaningEverything(volumes: readonly Volume[], task: () => Promise<void>): Promise<void> {
    for (const volume of volumes) this.of(volume).beginFullCleaning();
    try {
      await task();
    } finally {
      for (const volume of volumes) this.of(volume).endFullCleaning();
    }
  }

  /** While `task` runs, writes to these volumes go straight to their disks, so the dirty data can only shrink. */
  async whileDraining<T>(volumes: readonly Volume[], task: () => Promise<T>): Promise<T> {
    for (const volume of volumes) this.of(volume).beginDrain();
    try {
      return await task();
    } finally {
      for (const volume of volumes) this.of(volume).endDrain();
    }
  }

  /** Writes back the blocks that a failed sync of the SSD may have lost, or throws. */
  async cleanBlocksInDoubt(volume: Volume): Promise<void> {
    await this.of(volume).cleanNow(this.mapping.keysInDoubt(volume));
    // Until the journal says that they are clean, recovery would fall back to older dirty copies.
    await this.mapping.syncRecords();
  }
}
