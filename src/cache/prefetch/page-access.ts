import { blockKey } from '../../base/io/block-key.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import type { PageSpace, VolumeRange } from '../../pages/page-map.js';
import type { Uses } from '../parts.js';
import type { Version } from '../table/block-table.js';
import type { Transit } from '../volume/in-flight.js';
import type { PageAccess, PredictedRead } from './predictor.js';
import type { Proposals } from './scheduler.js';
import type { ReadAheadSource } from './sources.js';

/** Reads pages for the scouts. No policy hears of it, and a copy that fails its checksum is left for a client to find. */
export class CachedPages implements PageAccess {
  constructor(
    private readonly parts: Uses<'tasks' | 'blockBytes' | 'table' | 'ram' | 'ssd'>,
    private readonly proposals: Proposals,
  ) {}

  stepsTo(space: PageSpace, page: number): PredictedRead[] {
    return space.locate(page).map((range) => this.stepOver(range));
  }

  async peek(source: ReadAheadSource, space: PageSpace, page: number): Promise<Uint8Array | undefined> {
    const { tasks, blockBytes } = this.parts;
    const parts: Uint8Array[] = [];
    for (const range of space.locate(page)) {
      if (tasks.isClosing) return undefined;
      const step = this.stepOver(range);
      const blocks = ioBuffers.take(step.blocks * blockBytes);
      const isRead = await tasks.run(() => this.read(source, step, blocks));
      const start = range.offsetBytes % blockBytes;
      parts.push(blocks.slice(start, start + range.lengthBytes));
      ioBuffers.give(blocks);
      if (!isRead) return undefined;
    }
    return parts.length > 1 ? Buffer.concat(parts) : parts[0];
  }

  private stepOver({ volumeId, offsetBytes, lengthBytes }: VolumeRange): PredictedRead {
    const first = Math.floor(offsetBytes / this.parts.blockBytes);
    const end = Math.ceil((offsetBytes + lengthBytes) / this.parts.blockBytes);
    return { key: blockKey(volumeId, first), blocks: end - first };
  }

  private async read(source: ReadAheadSource, step: PredictedRead, into: Uint8Array): Promise<boolean> {
    const { table, ram, ssd, blockBytes } = this.parts;
    const versions: Version[] = [];
    const missing: number[] = [];
    for (let index = 0; index < step.blocks; index++) {
      const [frame, entry] = [ram.find(step.key + index), table.find(step.key + index)];
      if (frame >= 0) into.set(ram.view(frame), index * blockBytes);
      else if (entry >= 0) versions.push(table.versionOf(entry, index * blockBytes));
      else missing.push(index);
    }
    if (versions.length > 0 && (await ssd.load(versions, into)).length > 0) return false;
    if (missing.length === 0) return true;
    const copy = (transit: Transit): void => {
      for (const index of missing) into.set(transit.view(step.key + index), index * blockBytes);
    };
    return this.proposals.readNow(source, step, copy);
  }
}
