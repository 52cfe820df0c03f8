import { volumeIdOf } from '../base/block-key.js';
import { Columns, DIRTY, MAPPED } from './columns.js';
import { applyRecords } from './records.js';
import type { Batch, Geometry, MappingStore } from './store.js';

export interface MappedBlocks {
  cachedBlocks: number;
  dirtyBlocks: number;
}

/** Counts by volume id, without the cache device and without writing. The unflushed tail counts as it stands. */
export async function summarizeMapping(store: MappingStore, geometry: Geometry): Promise<Map<number, MappedBlocks>> {
  const columns = new Columns(geometry.slots, geometry.blockBytes);
  await store.load({
    segment: (index: number, bytes: Uint8Array): void => columns.loadSegment(index, bytes),
    batch: (batch: Batch): void => applyRecords(columns, batch.records),
  });
  const summary = new Map<number, MappedBlocks>();
  for (let entry = 0; entry < columns.entries; entry++) {
    if ((columns.states[entry] & MAPPED) === 0) continue;
    const volumeId = volumeIdOf(columns.keys[entry]);
    const blocks = summary.get(volumeId) ?? { cachedBlocks: 0, dirtyBlocks: 0 };
    if (blocks.cachedBlocks++ === 0) summary.set(volumeId, blocks);
    if (columns.states[entry] & DIRTY) blocks.dirtyBlocks++;
  }
  return summary;
}
