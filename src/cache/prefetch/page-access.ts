import { blockKey } from '../../base/io/block-key.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import type { PageSpace, VolumeRange } from '../../pages/page-map.js';
import type { EngineContext } from '../core/context.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable, BlockVersion } from '../table/block-table.js';
import type { InFlightBuffer } from '../volume/in-flight.js';
import type { PageAccess, PredictedRead } from './predictor.js';
import type { PrefetchScheduler } from './scheduler.js';
import type { ReadAheadSource } from './sources.js';

/** Reads pages for the predictors. No policy is told, and a copy that fails its checksum is left for a client to find. */
export class CachedPages implements PageAccess {
  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly ram: RamTier,
    private readonly ssd: SsdTier,
    private readonly scheduler: PrefetchScheduler,
  ) {}

  readsOf(space: PageSpace, page: number): PredictedRead[] {
    return space.locate(page).map((range) => this.readOver(range));
  }

  async peek(source: ReadAheadSource, space: PageSpace, page: number): Promise<Uint8Array | undefined> {
    const { tasks, blockBytes } = this.context;
    const parts: Uint8Array[] = [];
    for (const range of space.locate(page)) {
      if (tasks.isClosing) return undefined;
      const wanted = this.readOver(range);
      const blocks = ioBuffers.take(wanted.blocks * blockBytes);
      const isRead = await tasks.run(() => this.read(source, wanted, blocks));
      const start = range.offsetBytes % blockBytes;
      parts.push(blocks.slice(start, start + range.lengthBytes));
      ioBuffers.give(blocks);
      if (!isRead) return undefined;
    }
    return parts.length > 1 ? Buffer.concat(parts) : parts[0];
  }

  private readOver({ volumeId, offsetBytes, lengthBytes }: VolumeRange): PredictedRead {
    const first = Math.floor(offsetBytes / this.context.blockBytes);
    const end = Math.ceil((offsetBytes + lengthBytes) / this.context.blockBytes);
    return { key: blockKey(volumeId, first), blocks: end - first };
  }

  private async read(source: ReadAheadSource, wanted: PredictedRead, into: Uint8Array): Promise<boolean> {
    const { table, ram, ssd } = this;
    const { blockBytes } = this.context;
    const versions: BlockVersion[] = [];
    const missing: number[] = [];
    for (let index = 0; index < wanted.blocks; index++) {
      const [frame, entry] = [ram.find(wanted.key + index), table.find(wanted.key + index)];
      if (frame >= 0) into.set(ram.view(frame), index * blockBytes);
      else if (entry >= 0) versions.push(table.versionOf(entry, index * blockBytes));
      else missing.push(index);
    }
    if (versions.length > 0 && (await ssd.read(versions, into)).length > 0) return false;
    if (missing.length === 0) return true;
    const copy = (inFlight: InFlightBuffer): void => {
      for (const index of missing) into.set(inFlight.view(wanted.key + index), index * blockBytes);
    };
    return this.scheduler.readNow(source, wanted, copy);
  }
}
