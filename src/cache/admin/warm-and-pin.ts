import { MIB } from '../../base/units.js';
import { MAPPED } from '../../mapping/columns.js';
import type { ByteRange, Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';
import { forEachEntry } from './inventory.js';
import { throttleReads } from './throttle.js';

const WARM_STEP_BYTES = MIB;

export async function warmRange({ context, fetcher }: EngineParts, volume: Volume, range: ByteRange): Promise<void> {
  const stepBlocks = WARM_STEP_BYTES / context.blockBytes;
  const [firstKey, endKey] = volume.keysOf(range);
  for (let key = firstKey; key < endKey; key += stepBlocks) {
    const startMs = context.clock.nowMs();
    await fetcher.warm(volume, key, Math.min(key + stepBlocks, endKey));
    await throttleReads(context, volume, startMs);
  }
}

export function refreshPins(parts: EngineParts): Promise<void> {
  return forEachEntry(parts, MAPPED, (entry, key) => {
    const volume = parts.table.volumeOf(entry);
    if (volume) parts.space.repin(entry, volume.accessTo('recovery', key, 1));
  });
}
