import { IoError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { KIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import { CLEANING, REFUSED, type Version } from '../table/block-table.js';
import type { Volume } from '../volume/volume.js';
import { HomeWrites } from './batch-writes.js';
import { mayPad } from './padding.js';

type Used = Uses<'clock' | 'blockBytes' | 'table' | 'ssd' | 'loader' | 'residency'>;

/** Past this many, it is the volume that has failed and not its sectors. */
const MOST_REFUSED = 4096;
/** The SSD is read a little at a time, so that hits do not queue behind a whole batch. */
const READ_STEP_BYTES = 128 * KIB;

export interface Batch {
  /** Sorted. */
  readonly keys: readonly number[];
  /** Those of them that are wanted even if they are clean, to complete a stripe. */
  readonly padding?: ReadonlySet<number>;
}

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
 * Writes the dirty ones among a batch's keys home, merged, and marks them clean. The caller holds the volume's
 * `cleaning` mutex. `onWritten` hears of each write as it ends.
 */
export async function cleanBatch(
  parts: Used,
  volume: Volume,
  { keys, padding }: Batch,
  onWritten: (blocks: number) => void,
): Promise<BatchResult> {
  const { table, residency, clock, blockBytes } = parts;
  const versions = keys
    .map((key) => table.find(key))
    .filter((entry, index) => table.is(entry, DIRTY) || (padding?.has(keys[index]) && mayPad(table, entry)))
    .map((entry, index) => table.versionOf(entry, index * blockBytes));
  const dirty = new Set(versions.filter(({ entry }) => table.is(entry, DIRTY)));
  const isDirty = (version: Version): boolean => dirty.has(version);
  const result = { cleanedBlocks: 0, writes: 0, writingMs: 0, failure: undefined as unknown, isConfined: false };
  if (dirty.size === 0) return result;
  let lostBlocks = 0;
  for (const { entry } of dirty) table.change(entry, CLEANING, 0);
  const buffer = ioBuffers.take(versions.length * blockBytes);
  try {
    // Were recovery to fall back from one of these to a clean copy, that copy would no longer match the volume.
    await parts.ssd.journal.trusted();
    const loaded = await loadVersions(parts, versions, buffer);
    lostBlocks = loaded.bad.filter(isDirty).length;
    // Nothing held the padding while it was loaded. From here on, clients' writes to the volume wait for it.
    const readable = loaded.readable.filter((it) => isDirty(it) || (table.isCurrent(it) && mayPad(table, it.entry)));

    const { syncFailures } = volume.home;
    const writes = new HomeWrites(volume, buffer, blockBytes, (sent) => onWritten(sent.filter(isDirty).length));
    const { unwritten } = writes;
    const startMs = clock.nowMs();
    const sending = writes.send(readable);
    await (readable.every(isDirty) ? sending : volume.home.holdClientWrites(sending));
    await volume.home.sync();
    result.writes = writes.count;
    result.writingMs = clock.nowMs() - startMs;
    if (volume.home.syncFailures !== syncFailures) throw new IoError('EIO', 'a sync of the volume failed');

    for (const version of readable.filter(isDirty)) {
      if (!table.is(version.entry, CLEANING) || unwritten.has(version)) continue;
      residency.cleaned(version.entry);
      result.cleanedBlocks++;
    }
    volume.counters.cleanedBlocks += result.cleanedBlocks;
    for (const { entry } of writes.refused.filter(isDirty)) {
      if (table.is(entry, CLEANING) && volume.refused.size < MOST_REFUSED) table.change(entry, REFUSED, 0);
    }
    result.failure = writes.failure;
    result.isConfined = unwritten.size < readable.length && volume.refused.size < MOST_REFUSED;
  } catch (error) {
    result.failure = error;
  } finally {
    ioBuffers.give(buffer);
    for (const version of dirty) if (table.isCurrent(version)) table.change(version.entry, 0, CLEANING);
  }
  if (result.failure !== undefined || lostBlocks === 0) return result;
  const failure = new IoError('EIO', `the cache cannot read back ${lostBlocks} dirty blocks`);
  return { ...result, failure, isConfined: true };
}

async function loadVersions(
  parts: Used,
  versions: readonly Version[],
  buffer: Uint8Array,
): Promise<{ readable: Version[]; bad: Version[] }> {
  const stepBlocks = READ_STEP_BYTES / parts.blockBytes;
  const readable: Version[] = [];
  const bad: Version[] = [];
  for (let start = 0; start < versions.length; start += stepBlocks) {
    const step = versions.slice(start, start + stepBlocks);
    const undelivered = await parts.ssd.load(step, buffer);
    bad.push(...parts.loader.condemn(undelivered));
    readable.push(...step.filter((version) => !undelivered.includes(version)));
  }
  return { readable, bad };
}
