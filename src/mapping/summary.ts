import { volumeIdOf } from '../base/io/block-key.js';
import { Columns, DIRTY, storedEntryBytes } from './columns.js';
import { blockCellsOf, blocksOf, cellBytesOf, cellsOf, ZEROES } from './shape.js';

export interface MappedBlocks {
  cachedBlocks: number;
  dirtyBlocks: number;
  zeroBlocks: number;
  /** Each block's share of the slot that it was stored in. */
  storedBytes: number;
}

/** Counts encoded segments' entries by volume id. */
export function summarize(segments: Iterable<Uint8Array>, blockBytes: number): Map<number, MappedBlocks> {
  const summary = new Map<number, MappedBlocks>();
  const [cellBytes, blockCells] = [cellBytesOf(blockBytes), blockCellsOf(blockBytes)];
  for (const bytes of segments) {
    const columns = new Columns(bytes.length / storedEntryBytes(blockBytes), blockBytes);
    columns.load(0, bytes);
    for (let entry = 0; entry < columns.entries; entry++) {
      const volumeId = volumeIdOf(columns.keys[entry]);
      const shape = columns.shapes[entry];
      const blocks = summary.get(volumeId) ?? { cachedBlocks: 0, dirtyBlocks: 0, zeroBlocks: 0, storedBytes: 0 };
      if (blocks.cachedBlocks++ === 0) summary.set(volumeId, blocks);
      if (columns.states[entry] & DIRTY) blocks.dirtyBlocks++;
      if (shape === ZEROES) blocks.zeroBlocks++;
      blocks.storedBytes += Math.floor((cellsOf(shape, blockCells) * cellBytes) / blocksOf(shape));
    }
  }
  return summary;
}
