import { assert } from '../../base/assert.js';
import type { Clock } from '../../base/async/clock.js';
import { Bitmap } from '../../base/structures/bitmap.js';
import { IndexLists } from '../../base/structures/index-list.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import { MIB } from '../../base/units.js';

/** Dirty blocks are counted, chosen and cleaned by windows of this size. */
const WINDOW_BYTES = 4 * MIB;

export interface DirtyWindow {
  readonly key: number;
  readonly dirtyBlocks: number;
  readonly evictingBlocks: number;
  readonly sinceMs: number;
}

/** Where on one volume the dirty blocks are, and since when, without a list of the blocks themselves. */
export class DirtyWindows {
  readonly windowBlocks: number;
  private readonly numbers: Float64Array;
  private readonly dirty: Uint16Array;
  private readonly evicting: Uint16Array;
  private readonly sinceMs: Float64Array;
  private readonly index: KeyIndex;
  private readonly rows: Bitmap;
  private readonly byAge: IndexLists;

  constructor(volumeBytes: number, blockBytes: number, mostDirtyBlocks: number) {
    const capacity = Math.min(mostDirtyBlocks, Math.ceil(volumeBytes / WINDOW_BYTES));
    this.windowBlocks = WINDOW_BYTES / blockBytes;
    this.numbers = new Float64Array(capacity);
    this.dirty = new Uint16Array(capacity);
    this.evicting = new Uint16Array(capacity);
    this.sinceMs = new Float64Array(capacity);
    this.index = new KeyIndex(this.numbers);
    this.rows = new Bitmap(capacity);
    this.byAge = new IndexLists(capacity);
  }

  get oldestSinceMs(): number | undefined {
    const row = this.byAge.oldest();
    return row < 0 ? undefined : this.sinceMs[row];
  }

  /** Adds to the counts of the window that holds `key`. */
  count(key: number, dirtyChange: number, evictingChange: number, clock: Clock): void {
    const number = Math.floor(key / this.windowBlocks);
    let row = this.index.find(number);
    if (row < 0) {
      row = this.rows.takeOne();
      this.numbers[row] = number;
      this.sinceMs[row] = clock.nowMs();
      this.index.add(row);
      this.byAge.pushNewest(row);
    }
    assert(this.dirty[row] + dirtyChange >= 0, 'a window counts only its dirty blocks');
    this.evicting[row] += evictingChange;
    this.dirty[row] += dirtyChange;
    if (this.dirty[row] > 0) return;
    this.index.remove(row);
    this.byAge.remove(row);
    this.rows.release(row);
  }

  /** Makes every window at least as old as `sinceMs`, which keeps them in order. */
  backdate(sinceMs: number): void {
    for (let row = this.byAge.oldest(); row >= 0; row = this.byAge.newerThan(row)) {
      this.sinceMs[row] = Math.min(this.sinceMs[row], sinceMs);
    }
  }

  /** All that was dirty in the window at `sinceMs` has been cleaned. */
  renew(key: number, sinceMs: number): void {
    const row = this.index.find(Math.floor(key / this.windowBlocks));
    if (row < 0 || this.sinceMs[row] >= sinceMs) return;
    this.sinceMs[row] = sinceMs;
    this.byAge.pushNewest(row);
  }

  /** The oldest windows, oldest first. */
  oldest(limit: number): DirtyWindow[] {
    const windows: DirtyWindow[] = [];
    for (let row = this.byAge.oldest(); row >= 0 && windows.length < limit; row = this.byAge.newerThan(row)) {
      windows.push({
        key: this.numbers[row] * this.windowBlocks,
        dirtyBlocks: this.dirty[row],
        evictingBlocks: this.evicting[row],
        sinceMs: this.sinceMs[row],
      });
    }
    return windows;
  }
}
