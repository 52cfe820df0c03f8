import { assert, panicIfBug } from '../../base/assert.js';
import { IoError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { KIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import type { EngineContext } from '../core/context.js';
import type { SpaceManager } from '../space/space-manager.js';
import type { SsdReader } from '../space/ssd-reader.js';
import type { JournaledMapping } from '../ssd/journaled-mapping.js';
import type { BlockTable, BlockVersion } from '../table/block-table.js';
import { CLEANING, UNWRITABLE } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import { BatchWrites } from './batch-writes.js';
import { mayPad } from './padding.js';

/** Past this many, it is the disk that has failed and not its sectors. */
const MOST_UNWRITABLE = 4096;
/** The SSD is read a little at a time, so that hits do not queue behind a whole batch. */
const READ_STEP_BYTES = 128 * KIB;

export interface CleaningBatch {
  /** Sorted. */
  readonly keys: readonly number[];
  /** Those of them that are wanted even if they are clean, to complete a stripe. */
  readonly padding?: ReadonlySet<number>;
}

export interface BatchResult {
  cleanedBlocks: number;
  writes: number;
  writingMs: number;
  /** Why some of the blocks are still dirty, other than by being rewritten. */
  failure: unknown;
  /** The disk as a whole works, and the blocks that failed are marked LOST or UNWRITABLE. */
  isConfined: boolean;
}

/** Writes a batch of dirty blocks back: it reads them from the SSD, writes and syncs them, and marks them clean. */
export class BatchCleaner {
  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly ssdReader: SsdReader,
    private readonly mapping: JournaledMapping,
    private readonly space: SpaceManager,
  ) {}

  /** Calls `onWritten` as each write to the backing disk ends. */
  async clean(
    volume: Volume,
    { keys, padding }: CleaningBatch,
    onWritten: (blocks: number) => void,
  ): Promise<BatchResult> {
    const { table } = this;
    const { clock, blockBytes } = this.context;
    assert(volume.cleaningLock.isHeld, 'blocks are written back under the cleaning lock');
    const versions = keys
      .map((key) => table.find(key))
      .filter((entry, index) => table.is(entry, DIRTY) || (padding?.has(keys[index]) && mayPad(table, entry)))
      .map((entry, index) => table.versionOf(entry, index * blockBytes));
    const dirty = new Set(versions.filter(({ entry }) => table.is(entry, DIRTY)));
    const isDirty = (version: BlockVersion): boolean => dirty.has(version);
    const result: BatchResult = { cleanedBlocks: 0, writes: 0, writingMs: 0, failure: undefined, isConfined: false };
    if (dirty.size === 0) return result;
    let lostBlocks = 0;
    for (const { entry } of dirty) table.change(entry, CLEANING, 0);
    const buffer = ioBuffers.take(versions.length * blockBytes);
    try {
      // Otherwise recovery could fall back from one of these to an older clean copy, which the disk would not match.
      await this.mapping.commit();
      const { delivered, lost } = await this.readFromSsd(versions, buffer);
      lostBlocks = lost.filter(isDirty).length;
      // No lock held the padding while it was read. From here on, clients' writes to the disk wait for it.
      const readable = delivered.filter((it) => isDirty(it) || (table.isCurrent(it) && mayPad(table, it.entry)));

      const writes = new BatchWrites(volume, buffer, blockBytes, (sent) => onWritten(sent.filter(isDirty).length));
      const startMs = clock.nowMs();
      await volume.backing.writeCopiesDurably(() => {
        const sending = writes.send(readable);
        return readable.every(isDirty) ? sending : volume.backing.holdClientWrites(sending);
      });
      result.writes = writes.count;
      result.writingMs = clock.nowMs() - startMs;

      for (const version of readable.filter(isDirty)) {
        if (!table.is(version.entry, CLEANING) || writes.unwritten.has(version)) continue;
        this.space.markClean(version.entry);
        result.cleanedBlocks++;
      }
      volume.counters.cleanedBlocks += result.cleanedBlocks;
      const unwritable = table.unwritableKeysOf(volume);
      for (const { entry } of writes.unwritable.filter(isDirty)) {
        if (table.is(entry, CLEANING) && unwritable.size < MOST_UNWRITABLE) table.change(entry, UNWRITABLE, 0);
      }
      result.failure = writes.failure;
      result.isConfined = writes.unwritten.size < readable.length && unwritable.size < MOST_UNWRITABLE;
    } catch (error) {
      panicIfBug(error);
      result.failure = error;
    } finally {
      ioBuffers.give(buffer);
      for (const version of dirty) if (table.isCurrent(version)) table.change(version.entry, 0, CLEANING);
    }
    if (result.failure !== undefined || lostBlocks === 0) return result;
    const failure = new IoError('EIO', `the cache cannot read back ${lostBlocks} dirty blocks`);
    return { ...result, failure, isConfined: true };
  }

  private async readFromSsd(
    versions: readonly BlockVersion[],
    buffer: Uint8Array,
  ): Promise<{ delivered: BlockVersion[]; lost: BlockVersion[] }> {
    const stepBlocks = READ_STEP_BYTES / this.context.blockBytes;
    const all = { delivered: [] as BlockVersion[], lost: [] as BlockVersion[] };
    for (let start = 0; start < versions.length; start += stepBlocks) {
      const { delivered, lost } = await this.ssdReader.read(versions.slice(start, start + stepBlocks), buffer);
      all.delivered.push(...delivered);
      all.lost.push(...lost);
    }
    return all;
  }
}
