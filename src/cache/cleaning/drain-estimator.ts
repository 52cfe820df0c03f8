import { DIRTY } from '../../mapping/columns.js';
import type { EngineContext } from '../core/context.js';
import type { BlockTable } from '../table/block-table.js';
import type { Volume } from '../volume/volume.js';

/** A short seek and half a turn of a 7,200 rpm disk: the most that one write of a sorted sweep waits. */
const SHORT_SEEK_MS = 5.3;
/** A batch is read from the SSD before the disk starts on it. */
const SSD_BYTES_PER_MS = 400e3;
/** An estimate lists this many dirty windows at most, and looks into this many of them. */
const LISTED_WINDOWS = 4096;
const SAMPLED_WINDOWS = 32;
/** A sample serves for this long. In between, the estimate follows the count of dirty blocks. */
const SAMPLE_LASTS_MS = 1000;
const LEAST_EVIDENCE_MS = 500;
/** What the batches have shown fades over this much cleaning. */
const MEMORY_MS = 60_000;

/** Estimates how long an idle disk would take to write back all that is dirty, from how scattered that is. */
export class DrainEstimator {
  /** Of the recent batches: what the model gives, and what they took. */
  private modelledMs = 0;
  private measuredMs = 0;
  private msPerBlock = 0;
  private sampledAtMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly context: Pick<EngineContext, 'clock' | 'blockBytes'>,
    private readonly table: BlockTable,
    private readonly volume: Volume,
  ) {}

  /** Corrects the model by a batch of sorted keys. `clientReads` shared the disk with it, and their time is taken off. */
  noteBatch(keys: readonly number[], tookMs: number, clientReads: number): void {
    const ownMs = Math.max(tookMs / 4, tookMs - clientReads * this.volume.costs.measured().backingReadMs);
    const modelledMs = this.sweepMs(keys);
    const kept = Math.exp(-ownMs / MEMORY_MS);
    this.modelledMs = kept * this.modelledMs + modelledMs;
    this.measuredMs = kept * this.measuredMs + ownMs;
  }

  estimateMs(): number {
    const { dirty, lost } = this.table.countsOf(this.volume.id);
    const nowMs = this.context.clock.nowMs();
    if (dirty > lost && nowMs - this.sampledAtMs >= SAMPLE_LASTS_MS) {
      this.sampledAtMs = nowMs;
      this.msPerBlock = this.sampleMsPerBlock();
    }
    return (dirty - lost) * this.msPerBlock * this.correction();
  }

  /** Until a few batches have been timed, only a disk's reads can show that it is faster than the model. */
  private correction(): number {
    if (this.modelledMs >= LEAST_EVIDENCE_MS) return this.measuredMs / this.modelledMs;
    return Math.min(1, this.volume.costs.measured().backingReadMs / SHORT_SEEK_MS);
  }

  /** Takes windows evenly from the sparsest to the densest, since a log's blocks cost far less each than a table's. */
  private sampleMsPerBlock(): number {
    const { table } = this;
    const dirtyWindows = table.dirtyWindowsOf(this.volume);
    const windows = dirtyWindows.oldest(LISTED_WINDOWS).sort((one, other) => one.dirtyBlocks - other.dirtyBlocks);
    const stride = Math.max(1, windows.length / SAMPLED_WINDOWS);
    let sampledMs = 0;
    for (let rank = stride / 2; rank < windows.length; rank += stride) {
      const firstKey = windows[Math.floor(rank)].key;
      const keys: number[] = [];
      for (let key = firstKey; key < firstKey + dirtyWindows.windowBlocks; key++) {
        if (table.is(table.find(key), DIRTY)) keys.push(key);
      }
      // A window that is dirty from its first block most likely carries on from the one before it.
      sampledMs += this.sweepMs(keys, firstKey === keys[0] ? firstKey : undefined);
    }
    return (
      (stride * sampledMs) /
      Math.max(
        1,
        windows.reduce((sum, { dirtyBlocks }) => sum + dirtyBlocks, 0),
      )
    );
  }

  /** The head passes over a short gap between two blocks, and seeks across a long one. */
  private sweepMs(keys: readonly number[], headKey = Number.NEGATIVE_INFINITY): number {
    const blockMs = this.context.blockBytes * this.volume.costs.measured().backingMsPerByte;
    let [totalMs, nextKey] = [0, headKey];
    for (const key of keys) {
      totalMs += Math.min(SHORT_SEEK_MS, (key - nextKey) * blockMs) + blockMs;
      nextKey = key + 1;
    }
    return totalMs + (keys.length * this.context.blockBytes) / SSD_BYTES_PER_MS;
  }
}
