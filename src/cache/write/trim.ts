import { type Clock, sleep } from '../../base/async/clock.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Subrequest } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import type { WriteTargets } from './staged-write.js';

/** A long range is discarded this many blocks at a time, to let hits through. */
const STEP_BLOCKS = 2048;

/**
 * Discards the whole blocks of a dead range, dirty ones too, and passes the TRIM on. That changes the backing disk like
 * any write, and so keeps a write's rules. The disk gets the range undivided, as thin storage frees only whole chunks.
 */
export async function trim(clock: Clock, targets: WriteTargets, subrequest: Subrequest): Promise<void> {
  const { table, ram, mapping } = targets;
  const { volume, offsetBytes, lengthBytes, blockBytes } = subrequest;
  const [key, endKey] = [volume.keyAt(offsetBytes + blockBytes - 1), volume.keyAt(offsetBytes + lengthBytes)];
  // What a client reads after a trim must not change in a crash. It could if an earlier trim's records were not appended.
  if (key >= endKey) return mapping.writesAppended(volume);
  const nextCached = (from: number): number => ram.skipUncached(from, table.skipUncached(volume, from, endKey));
  const lock = volume.lockForWrite(key, endKey - key);
  try {
    await lock.granted;
    for (let next = nextCached(key), steps = 0; next < endKey; next = nextCached(next + STEP_BLOCKS)) {
      if (steps++ > 0) await sleep(clock, 0);
      await discard(targets, volume, next, Math.min(next + STEP_BLOCKS, endKey));
    }
    if (volume.trims) {
      const startMs = clock.nowMs();
      await mapping.dropsSynced(key, endKey - key);
      await volume.backing.trim(volume.offsetOf(key), (endKey - key) * blockBytes);
      subrequest.request.usedVolume(clock.nowMs() - startMs);
    }
  } finally {
    volume.unlock(lock);
  }
  await mapping.writesAppended(volume);
}

async function discard(targets: WriteTargets, volume: Volume, key: number, endKey: number): Promise<void> {
  const { table, ram, mapping, space } = targets;
  const isDirty = (entry: number): boolean => table.is(entry, DIRTY);
  const discardAll = async (): Promise<void> => {
    const entries = table.entriesOf(key, endKey);
    const losesWrites = entries.some(isDirty);
    for (const entry of entries) space.discard(entry);
    if (losesWrites) mapping.noteClientWrite(volume);
    ram.invalidate(key, endKey);
  };
  const hasDirty = table.countsOf(volume.id).dirty > 0 && table.entriesOf(key, endKey).some(isDirty);
  await (hasDirty ? volume.cleaningLock.run(discardAll) : discardAll());
}
