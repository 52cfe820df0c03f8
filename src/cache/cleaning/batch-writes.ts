import { panicIfBug } from '../../base/assert.js';
import { MIB } from '../../base/units.js';
import { forEachSectorRun, NO_GAPS } from '../core/sectors.js';
import type { BlockVersion } from '../table/block-table.js';
import type { Volume } from '../volume/volume.js';

/** A write goes on past this to the end of its stripe. */
const MAX_WRITE_BYTES = MIB;
/** If this many blocks from all over the failed writes fail again, the fault is not in a few sectors. */
const PROBES = 16;

interface MergedWrite {
  readonly offsetBytes: number;
  readonly positionBytes: number;
  lengthBytes: number;
  readonly versions: BlockVersion[];
}

/** Writes a batch's blocks to the backing disk, and narrows a failure down to the blocks that cause it. */
export class BatchWrites {
  count = 0;
  failure: unknown;
  readonly unwritten = new Set<BlockVersion>();
  /** The unwritten blocks that failed when they were written alone. */
  readonly unwritable: BlockVersion[] = [];

  constructor(
    private readonly volume: Volume,
    private readonly buffer: Uint8Array,
    private readonly blockBytes: number,
    private readonly onWritten: (versions: readonly BlockVersion[]) => void,
  ) {}

  /** The versions are sorted. */
  async send(versions: readonly BlockVersion[]): Promise<void> {
    const writes = mergeWrites(this.volume, versions, this.blockBytes);
    this.count = writes.length;
    await Promise.all(writes.map((write) => this.write(write)));
    if (this.unwritten.size === 0) return;
    const failed = [...this.unwritten];
    const stride = Math.ceil(failed.length / PROBES);
    await this.sendSingly(failed.filter((_, index) => index % stride === 0));
    if (this.unwritten.size < versions.length) await this.sendSingly(failed.filter((_, index) => index % stride !== 0));
    else if (stride > 1) this.unwritable.length = 0;
    if (this.unwritten.size === 0) this.failure = undefined;
  }

  private async sendSingly(versions: readonly BlockVersion[]): Promise<void> {
    const sendOne = async (version: BlockVersion): Promise<void> => {
      this.unwritten.delete(version);
      await Promise.all(mergeWrites(this.volume, [version], this.blockBytes).map((write) => this.write(write)));
      if (this.unwritten.has(version)) this.unwritable.push(version);
    };
    await Promise.all(versions.map(sendOne));
  }

  private async write({ offsetBytes, positionBytes, lengthBytes, versions }: MergedWrite): Promise<void> {
    try {
      await this.volume.backing.writeCopy(
        offsetBytes,
        this.buffer.subarray(positionBytes, positionBytes + lengthBytes),
      );
      this.onWritten(versions);
    } catch (error) {
      panicIfBug(error);
      this.failure = error;
      for (const version of versions) this.unwritten.add(version);
    }
  }
}

function mergeWrites(volume: Volume, versions: readonly BlockVersion[], blockBytes: number): MergedWrite[] {
  const writes: MergedWrite[] = [];
  for (const version of versions) {
    const add = (startBytes: number, endBytes: number): void => {
      const offsetBytes = volume.offsetOf(version.key) + startBytes;
      const lengthBytes = endBytes - startBytes;
      const last = writes[writes.length - 1];
      const isNext = last !== undefined && last.offsetBytes + last.lengthBytes === offsetBytes;
      if (isNext && (last.lengthBytes < MAX_WRITE_BYTES || volume.stripeAround(version.key)[0] < version.key)) {
        last.lengthBytes += lengthBytes;
        last.versions.push(version);
      } else {
        writes.push({
          offsetBytes,
          positionBytes: version.positionBytes + startBytes,
          lengthBytes,
          versions: [version],
        });
      }
    };
    if (version.gaps === NO_GAPS) add(0, blockBytes);
    else forEachSectorRun(version.gaps, false, blockBytes, add);
  }
  return writes;
}
