import { IoError } from '../../base/errors.js';
import { DIRTY } from '../../mapping/columns.js';
import type { FailedRead } from '../ssd/slot-device.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable, BlockVersion } from '../table/block-table.js';
import { LOST } from '../table/entry-state.js';
import type { SpaceManager } from './space-manager.js';

export interface ReadResult {
  readonly delivered: readonly BlockVersion[];
  /** Bad clean blocks, which are dropped and will be fetched again. */
  readonly dropped: readonly BlockVersion[];
  /** Bad dirty blocks, which are marked LOST. */
  readonly lost: readonly BlockVersion[];
}

/** Reads blocks from the SSD, and deals with those that do not come back intact. */
export class SsdReader {
  constructor(
    private readonly table: BlockTable,
    private readonly ssd: SsdTier,
    private readonly space: SpaceManager,
  ) {}

  get servesCleanBlocks(): boolean {
    return this.ssd.servesCleanBlocks;
  }

  /** A version that is in none of the result's lists was replaced while it was read. */
  async read(versions: readonly BlockVersion[], into: Uint8Array): Promise<ReadResult> {
    return this.settle(versions, await this.ssd.read(versions, into));
  }

  /** Returns whether all were read. If not, the caller looks the blocks up again. A lost write throws. */
  async readOrFail(versions: readonly BlockVersion[], into: Uint8Array): Promise<boolean> {
    const failed = await this.ssd.read(versions, into);
    if (failed.length === 0 && this.table.total.lost === 0) return true;
    const [lost] = this.settle(versions, failed).lost;
    if (!lost) return failed.length === 0;
    const volume = this.table.volumeOf(lost.entry);
    const cause = failed.find(({ version }) => version === lost)?.error;
    const problem = `the cache lost the write at byte ${volume?.offsetOf(lost.key)} of ${volume?.name}`;
    throw new IoError('EIO', `${problem}: ${cause?.message ?? 'it fails its checksum'}`, { cause });
  }

  private settle(versions: readonly BlockVersion[], failed: readonly FailedRead[]): ReadResult {
    const { table } = this;
    const delivered = versions.filter((each) => !failed.some(({ version }) => version === each));
    // A lost block that reads again had only a passing fault. One past the volume's end has nowhere to go, and stays lost.
    for (const version of delivered) {
      const isInside = version.key < (table.volumeOf(version.entry)?.endKey ?? 0);
      if (isInside && table.isCurrent(version)) table.change(version.entry, 0, LOST);
    }
    const bad = failed.filter(({ version }) => table.isCurrent(version));
    const lost = bad.map(({ version }) => version).filter(({ entry }) => table.is(entry, DIRTY));
    for (const { version, error } of bad) this.giveUp(version.entry, error);
    return { delivered, dropped: bad.map(({ version }) => version).filter((it) => !lost.includes(it)), lost };
  }

  private giveUp(entry: number, error: IoError | undefined): void {
    const { table, ssd } = this;
    if (table.is(entry, LOST)) return;
    const volume = table.volumeOf(entry);
    if (error && !ssd.isBypassed) ssd.noteReadError(error);
    if (!error && volume) volume.counters.checksumErrors++;
    if (table.is(entry, DIRTY)) table.change(entry, LOST, 0);
    else this.space.drop(entry);
  }
}
