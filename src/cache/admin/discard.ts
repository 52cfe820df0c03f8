import { BLOCKS_PER_VOLUME, blockKey, volumeIdOf } from '../../base/io/block-key.js';
import { DIRTY, MAPPED } from '../../mapping/columns.js';
import { LOST } from '../table/entry-state.js';
import type { EngineParts } from './engine-parts.js';
import { forEachEntry } from './inventory.js';

export type Discarded = 'clean' | 'lost' | 'all';

export async function discardBlocks(parts: EngineParts, volumeId: number, which: Discarded): Promise<number> {
  const { table, ram, mapping, space } = parts;
  // A volume that the engine was not given has no writers and no cleaner to lock out.
  const volume = parts.volumes.find((candidate) => candidate.id === volumeId);
  const firstKey = blockKey(volumeId, 0);
  let blocks = 0;
  const discardAll = async (): Promise<void> => {
    await forEachEntry(parts, which === 'lost' ? LOST : MAPPED, (entry, key) => {
      if (volumeIdOf(key) !== volumeId || (which === 'clean' && table.is(entry, DIRTY))) return;
      space.discard(entry);
      blocks++;
    });
    ram.invalidate(firstKey, firstKey + BLOCKS_PER_VOLUME);
  };
  const lock = volume?.lockForWrite(firstKey, BLOCKS_PER_VOLUME);
  try {
    await lock?.granted;
    await (volume ? volume.cleaningLock.run(discardAll) : discardAll());
  } finally {
    if (lock) volume?.unlock(lock);
  }
  await mapping.seal();
  return blocks;
}
