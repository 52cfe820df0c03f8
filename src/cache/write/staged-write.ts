import { assert } from '../../base/assert.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { NO_GAPS } from '../core/sectors.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { SpaceManager } from '../space/space-manager.js';
import type { SsdReader } from '../space/ssd-reader.js';
import type { JournaledMapping } from '../ssd/journaled-mapping.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { SsdWrite } from '../ssd/ssd-write.js';
import type { BlockTable } from '../table/block-table.js';
import type { Subrequest } from '../volume/request.js';

/** What a write changes. */
export interface WriteTargets {
  readonly table: BlockTable;
  readonly ram: RamTier;
  readonly ssd: SsdTier;
  readonly mapping: JournaledMapping;
  readonly space: SpaceManager;
  readonly ssdReader: SsdReader;
}

/** Points a write's blocks at their new slots, unless the SSD has failed since, which may have lost them. */
export function mapWrite(
  { ssd, mapping, table, space }: WriteTargets,
  subrequest: Subrequest,
  written: Pick<SsdWrite, 'locationOf'>,
  isDirty: boolean,
  firstGaps = NO_GAPS,
  lastGaps = NO_GAPS,
): boolean {
  if (table.freeEntries < subrequest.blocks || ssd.failure !== undefined) return false;
  // Nothing may become dirty while reads go round the SSD.
  if (ssd.isBypassed) return false;
  const { volume } = subrequest;
  assert(volume.isBeingWritten(subrequest.key), 'a write is mapped under its lock');
  for (let index = 0; index < subrequest.blocks; index++) {
    const key = subrequest.key + index;
    const gaps = index === 0 ? firstGaps : index === subrequest.blocks - 1 ? lastGaps : NO_GAPS;
    const cachedBefore = table.total.cached;
    const entry = mapping.map(volume, key, written.locationOf(index), gaps, isDirty);
    if (table.total.cached > cachedBefore) space.noteAdmitted(volume, key);
    space.place(entry, subrequest);
  }
  return true;
}

/**
 * A client's write on its way into new slots: `write`, `map`, and in any case `finish`. Reads go on seeing the old
 * slots until `map`. The caller holds the write lock of its blocks throughout.
 */
export class StagedWrite {
  private blocks: Uint8Array;
  private firstGaps = NO_GAPS;
  private lastGaps = NO_GAPS;
  private ssdWrite: SsdWrite | undefined;

  constructor(
    private readonly targets: WriteTargets,
    private readonly subrequest: Subrequest,
    private readonly data: Uint8Array,
  ) {
    this.blocks = data;
  }

  /** Returns whether the blocks reached the SSD. An optional copy does not wait for other writes' slots. */
  async write(isOptional: boolean): Promise<boolean> {
    const { subrequest } = this;
    if (!subrequest.isAligned) await this.mergeWithEdges();
    this.ssdWrite = this.targets.ssd.beginWrite(this.blocks);
    // A block with gaps is stored uncompressed.
    const first = this.firstGaps === NO_GAPS ? 0 : 1;
    const compressed = this.ssdWrite.compress(
      subrequest,
      first,
      subrequest.blocks - (this.lastGaps === NO_GAPS ? 0 : 1),
    );
    if (compressed) await compressed;
    return this.ssdWrite.write(!isOptional);
  }

  map(isDirty: boolean): boolean {
    const { targets, subrequest, ssdWrite } = this;
    return ssdWrite !== undefined && mapWrite(targets, subrequest, ssdWrite, isDirty, this.firstGaps, this.lastGaps);
  }

  finish(): void {
    this.ssdWrite?.finish();
    if (this.blocks !== this.data) ioBuffers.give(this.blocks);
    this.targets.space.makeRoom();
  }

  /** Fills in around the data from the cache alone, because a commit must not wait to read the backing disk. */
  private async mergeWithEdges(): Promise<void> {
    const { subrequest } = this;
    this.blocks = ioBuffers.take(subrequest.blocks * subrequest.blockBytes);
    this.firstGaps = await this.loadEdge(0);
    if (subrequest.blocks > 1) this.lastGaps = await this.loadEdge(subrequest.blocks - 1);
    this.blocks.set(this.data, subrequest.skipBytes);
  }

  /** Returns the gaps that the block will have. */
  private async loadEdge(index: number): Promise<bigint> {
    const { table, ram, ssdReader } = this.targets;
    const { blockBytes } = this.subrequest;
    const key = this.subrequest.key + index;
    const positionBytes = index * blockBytes;
    const gaps = this.subrequest.gapsIn(index);
    if (gaps === NO_GAPS) return NO_GAPS;
    const frame = ram.findIntact(key);
    if (frame >= 0) {
      this.blocks.set(ram.view(frame), positionBytes);
      return NO_GAPS;
    }
    for (let entry = table.find(key); entry >= 0; entry = table.find(key)) {
      const old = table.versionOf(entry, positionBytes);
      if ((gaps & old.gaps) === gaps) break;
      if (await ssdReader.readOrFail([old], this.blocks)) return gaps & old.gaps;
    }
    this.blocks.fill(0, positionBytes, positionBytes + blockBytes);
    return gaps;
  }
}
