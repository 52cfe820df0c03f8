import { ioBuffers } from '../../base/buffer-pool.js';
import { IoError } from '../../base/errors.js';
import { KIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import { CLEANING, REFUSED, type Version } from '../tiers/block-table.js';
import type { VolumeState } from '../volume/volume-state.js';
import { HomeWrites } from './home-writes.js';

type Used = Uses<'clock' | 'blockBytes' | 'table' | 'ssd' | 'loader' | 'residency'>;

/** Past this many, it is the volume that has failed and not its sectors. */
const MOST_REFUSED = 4096;
/** The SSD is read a little at a time, so that hits do not queue behind a whole batch. */
const READ_STEP_BYTES = 128 * KIB;

export interface BatchResult {
  readonly cleanedBlocks: number;
  readonly writes: number;
  readonly writingMs: number;
  /** Why some of the blocks are still dirty, other than by being rewritten. */
  readonly failure: unknown;
  /** The volume works, and the blocks in trouble are set aside: as lost, or as refused. */
  readonly isConfined: boolean;
}

/**
 * Writes the dirty ones among some sorted keys home, merged, and marks them clean. The caller holds the volume's
 * `cleaning` mutex. `onWritten` hears of each write as it ends.
 */
export async function cleanBatch(
  parts: Used,
  volume: VolumeState,
  keys: readonly number[],
  onWritten: (blocks: number) => void,
): Promise<BatchResult> {
  const { table, residency, clock, blockBytes } = parts;
  const versions = keys
    .map((key) => table.find(key))
    .filter((entry) => table.is(entry, DIRTY))
    .map((entry, index) => table.versionOf(entry, index * blockBytes));
  const result = { cleanedBlocks: 0, writes: 0, writingMs: 0, failure: undefined as unknown, isConfined: false };
  if (versions.length === 0) return result;
  let lostBlocks = 0;
  for (const { entry } of versions) table.change(entry, CLEANING, 0);
  const buffer = ioBuffers.take(versions.length * blockBytes);
  try {
    // Were recovery to fall back from one of these to a clean copy, that copy would no longer match the volume.
    await parts.ssd.journal.trusted();
    const loaded = await loadVersions(parts, versions, buffer);
    const { readable } = loaded;
    lostBlocks = loaded.lostBlocks;

    const { syncFailures } = volume.home;
    const writes = new HomeWrites(volume, buffer, blockBytes, onWritten);
    const { unwritten } = writes;
    const startMs = clock.nowMs();
    await writes.send(readable);
    await volume.home.sync();
    result.writes = writes.count;
    result.writingMs = clock.nowMs() - startMs;
    if (volume.home.syncFailures !== syncFailures) throw new IoError('EIO', 'a sync of the volume failed');

    for (const version of readable) {
      if (!table.is(version.entry, CLEANING) || unwritten.has(version)) continue;
      residency.cleaned(version.entry);
      result.cleanedBlocks++;
    }
    volume.counters.cleanedBlocks += result.cleanedBlocks;
    for (const { entry } of writes.refused) {
      if (table.is(entry, CLEANING) && volume.refused.size < MOST_REFUSED) table.change(entry, REFUSED, 0);
    }
    result.failure = writes.failure;
    result.isConfined = unwritten.size < readable.length && volume.refused.size < MOST_REFUSED;
  } catch (error) {
    result.failure = error;
  } finally {
    ioBuffers.give(buffer);
    for (const version of versions) if (table.isCurrent(version)) table.change(version.entry, 0, CLEANING);
  }
  if (result.failure !== undefined || lostBlocks === 0) return result;
  const failure = new IoError('EIO', `the cache cannot read back ${lostBlocks} dirty blocks`);
  return { ...result, failure, isConfined: true };
}

async function loadVersions(
  parts: Used,
  versions: readonly Version[],
  buffer: Uint8Array,
): Promise<{ readable: Version[]; lostBlocks: number }> {
  const stepBlocks = READ_STEP_BYTES / parts.blockBytes;
  const readable: Version[] = [];
  let lostBlocks = 0;
  for (let start = 0; start < versions.length; start += stepBlocks) {
    const step = versions.slice(start, start + stepBlocks);
    const undelivered = await parts.ssd.load(step, buffer);
    lostBlocks += parts.loader.condemn(undelivered).length;
    readable.push(...step.filter((version) => !undelivered.includes(version)));
  }
  return { readable, lostBlocks };
}
