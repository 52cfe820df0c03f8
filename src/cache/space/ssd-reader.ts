import { IoError } from '../../base/errors.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import { type BlockTable, LOST, type Version } from '../table/block-table.js';
import type { Residency } from './space-manager.js';

/** Reads versions from the SSD, and deals with those that do not come back. */
export class Loader {
  constructor(
    private readonly table: BlockTable,
    private readonly ssd: SsdTier,
    private readonly residency: Residency,
  ) {}

  /** Whether all the versions were read. If not, look them up again; a dirty one that is bad throws. */
  async loadOrFail(versions: readonly Version[], into: Uint8Array): Promise<boolean> {
    return this.judgeLoad(versions, await this.ssd.load(versions, into));
  }

  /** The second half of `loadOrFail`, for the hit path, which saves a promise by it. */
  judgeLoad(versions: readonly Version[], undelivered: readonly Version[]): boolean {
    if (undelivered.length === 0) {
      if (this.table.total.lost > 0) this.noteReadable(versions);
      return true;
    }
    const [lost] = this.condemn(undelivered);
    if (!lost) return false;
    const volume = this.table.volumeOf(lost.entry);
    throw new IoError('EIO', `the cache lost the write at byte ${volume?.offsetOf(lost.key)} of ${volume?.name}`);
  }

  /** Deals with versions that `SsdTier.load` did not deliver, and returns those that are lost writes. */
  condemn(undelivered: readonly Version[]): Version[] {
    const bad = undelivered.filter((version) => this.table.isCurrent(version));
    for (const version of bad) this.residency.condemn(version.entry);
    return bad.filter((version) => this.table.is(version.entry, LOST));
  }

  /** A lost block that reads again was the victim of a passing fault. */
  noteReadable(versions: readonly Version[]): void {
    for (const version of versions) {
      const isInside = version.key < (this.table.volumeOf(version.entry)?.endKey ?? 0);
      if (isInside && this.table.isCurrent(version)) this.table.change(version.entry, 0, LOST);
    }
  }
}
