import { KeyIndex } from '../base/structures/key-index.js';
import { MOST_JOURNAL_BYTES } from '../mapping/checkpoint.js';
import { mostEntries, storedEntryBytes } from '../mapping/columns.js';
import { blockCellsOf } from '../mapping/shape.js';
import type { Geometry } from '../mapping/store.js';
import { BATCH_BYTES } from './cleaning/sweep.js';
import { ADMISSION_BACKLOG_BYTES } from './fill/admitter.js';
import { prefetcherMemoryBytes } from './prefetch/prefetcher.js';

/** A frame's key, checksum, index, flags and policy. */
const RAM_FRAME_OVERHEAD_BYTES = 44;
/** The rest of the entries are for dirty blocks that wait to be evicted. */
const CACHED_ENTRIES_SHARE = 0.9;
/** The index is sized for this. At the usual ratio of 2 its chains are still short. */
const INDEXED_BLOCKS_PER_SLOT = 1.5;

/** The most that a cache holds, however well the data compresses. */
export function mostCachedBlocks(geometry: Geometry): number {
  return Math.floor(mostEntries(geometry) * CACHED_ENTRIES_SHARE);
}

export function usualBlocks(slots: number, mostBlocks: number): number {
  return Math.min(slots * INDEXED_BLOCKS_PER_SLOT, mostBlocks);
}

/** What the engine needs when the cache holds that many blocks, without the SSD policy's share. */
export function engineMemoryBytes({ slots, blockBytes }: Geometry, blocks: number, ramBytes: number): number {
  const tableBytes = blocks * storedEntryBytes(blockBytes) + KeyIndex.bytesFor(blocks, usualBlocks(slots, blocks));
  const ramTierBytes = ramBytes + (ramBytes / blockBytes) * RAM_FRAME_OVERHEAD_BYTES;
  const bufferBytes = MOST_JOURNAL_BYTES + ADMISSION_BACKLOG_BYTES + BATCH_BYTES + prefetcherMemoryBytes(slots);
  return Math.ceil(tableBytes + slots * blockCellsOf(blockBytes) + ramTierBytes + bufferBytes);
}
