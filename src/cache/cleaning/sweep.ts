import { sleep } from '../../base/async/clock.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import { LOST, REFUSED } from '../table/block-table.js';
import { BATCH_BYTES } from '../tuning.js';
import type { Volume } from '../volume/volume.js';
import type { Batch } from './batch.js';
import { isWorthCompleting } from './padding.js';

const WINDOWS_PER_BATCH = 32;
/** Bounds the look-ups that happen in one go on the thread that serves hits. */
const WINDOWS_PER_TURN = 4;

/** Goes through some windows in the order of the disk, a batch at a time. */
export class Sweep {
  /** Those before this one are done. */
  window = 0;
  private key: number;

  constructor(
    private readonly parts: Uses<'clock' | 'blockBytes' | 'table' | 'ssd'>,
    private readonly volume: Volume,
    /** Their first keys. */
    readonly windows: readonly number[],
    private readonly takesOnlyWholeStripes: boolean,
  ) {
    this.key = windows[0];
  }

  get isAtWindowStart(): boolean {
    return this.key === this.windows[this.window];
  }

  /** On an array a batch ends with a stripe: part of one would leave spindles idle, and its parity to be done twice. */
  async nextBatch(mostWrites: number, mostBlocks: number): Promise<Batch> {
    const { table, clock, blockBytes } = this.parts;
    const { windows, volume } = this;
    const batch = { keys: [] as number[], padding: new Set<number>() };
    const { keys } = batch;
    const endWindow = Math.min(windows.length, this.window + WINDOWS_PER_BATCH * (volume.stripes?.dataDisks ?? 1));
    let writes = 0;
    let stripeEndKey = 0;
    for (; this.window < endWindow; this.key = windows[++this.window]) {
      if (this.window % WINDOWS_PER_TURN === 0) await sleep(clock, 0);
      for (const endKey = windows[this.window] + volume.windows.windowBlocks; this.key < endKey; this.key++) {
        const entry = table.find(this.key);
        if (!table.is(entry, DIRTY) || table.is(entry, LOST | REFUSED) || this.key <= keys[keys.length - 1]) continue;
        if (keys[keys.length - 1] !== this.key - 1 && !this.takesOnlyWholeStripes) writes++;
        if (keys.length >= mostBlocks) return batch;
        if (this.key >= stripeEndKey) {
          if (writes > mostWrites) return batch;
          const [first, end] = volume.stripeAround(this.key);
          stripeEndKey = end;
          if ((end - first) * blockBytes <= BATCH_BYTES && isWorthCompleting(this.parts, volume, first, end)) {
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
    const { table } = this.parts;
    for (let key = first; key < end; key++) {
      batch.keys.push(key);
      if (!table.is(table.find(key), DIRTY)) batch.padding.add(key);
    }
  }
}
