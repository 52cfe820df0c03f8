import { sleep } from '../../base/async/clock.js';
import { MIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import type { EngineContext } from '../core/context.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable } from '../table/block-table.js';
import { LOST, UNWRITABLE } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import type { CleaningBatch } from './batch.js';
import { isWorthCompleting } from './padding.js';

export const BATCH_BYTES = 8 * MIB;
const WINDOWS_PER_BATCH = 32;
/** This bounds the look-ups that happen in one go on the thread that serves hits. */
const WINDOWS_PER_TURN = 4;

/** Goes through some windows in the order of the disk, a batch at a time. */
export class Sweep {
  /** The index of the window that it has reached. */
  window = 0;
  private key: number;

  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly ssd: SsdTier,
    private readonly volume: Volume,
    /** The first key of each window. */
    readonly windows: readonly number[],
    private readonly takesOnlyWholeStripes: boolean,
  ) {
    this.key = windows[0];
  }

  get isAtWindowStart(): boolean {
    return this.key === this.windows[this.window];
  }

  /** On an array a batch ends with a stripe: part of one would leave spindles idle, and its parity to be done twice. */
  async nextBatch(mostWrites: number, mostBlocks: number): Promise<CleaningBatch> {
    const { clock, blockBytes } = this.context;
    const { table, ssd, windows, volume } = this;
    const { windowBlocks } = table.dirtyWindowsOf(volume);
    const batch = { keys: [] as number[], padding: new Set<number>() };
    const { keys } = batch;
    const endWindow = Math.min(windows.length, this.window + WINDOWS_PER_BATCH * (volume.stripes?.dataDisks ?? 1));
    let writes = 0;
    let stripeEndKey = 0;
    for (; this.window < endWindow; this.key = windows[++this.window]) {
      if (this.window % WINDOWS_PER_TURN === 0) await sleep(clock, 0);
      for (const endKey = windows[this.window] + windowBlocks; this.key < endKey; this.key++) {
        const entry = table.find(this.key);
        if (!table.is(entry, DIRTY) || table.is(entry, LOST | UNWRITABLE) || this.key <= keys[keys.length - 1])
          continue;
        if (keys[keys.length - 1] !== this.key - 1 && !this.takesOnlyWholeStripes) writes++;
        if (keys.length >= mostBlocks) return batch;
        if (this.key >= stripeEndKey) {
          if (writes > mostWrites) return batch;
          const [first, end] = volume.stripeAround(this.key);
          stripeEndKey = end;
          const fits = (end - first) * blockBytes <= BATCH_BYTES;
          if (fits && isWorthCompleting(table, ssd, volume, [first, end], clock.nowMs())) {
            if (keys.length > 0 && keys.length + end - first > mostBlocks) return batch;
            this.takeWhole(first, end, batch);
            continue;
          }
        }
        if (!this.takesOnlyWholeStripes) keys.push(this.key);
      }
    }
    return batch;
  }

  private takeWhole(first: number, end: number, batch: { keys: number[]; padding: Set<number> }): void {
    const { table } = this;
    for (let key = first; key < end; key++) {
      batch.keys.push(key);
      if (!table.is(table.find(key), DIRTY)) batch.padding.add(key);
    }
  }
}
