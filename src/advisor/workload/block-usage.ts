import { KeyIndex } from '../../base/structures/key-index.js';
import { KIB } from '../../base/units.js';

export const USAGE_BLOCK_BYTES = 4 * KIB;
/** The trace is divided in this many, by its requests. */
export const PERIODS = 8;
/** Counts are exact up to 2 GiB touched, in about 22 MiB of memory. */
const MOST_BLOCKS = 2 ** 19;

/** What one request does with a block. */
export interface Touch {
  readonly part: number;
  readonly period: number;
  readonly isWrite: boolean;
  /** The block's share of the request's time on the bare disk. */
  readonly ms: number;
  /** Whether the SSD could spare the disk this request. A write under write-through it cannot. */
  readonly avoidable: boolean;
}

/** In [0, 1), and unlike the hash of `KeyIndex`, which would then see only keys that collide. */
function lot(key: number): number {
  let hash = Math.imul((key >>> 0) ^ Math.imul((key / 2 ** 32) | 0, 0x27d4eb2f), 0x21f0aaad);
  hash = Math.imul(hash ^ (hash >>> 15), 0x735a2d97);
  return ((hash ^ (hash >>> 15)) >>> 0) / 2 ** 32;
}

/** Counts the use of each block in fixed memory: once full, it follows an ever smaller random share of the blocks. */
export class BlockUsage {
  count = 0;
  /** How many blocks each entry stands for. */
  weight = 1;
  readonly keys: Float64Array;
  readonly touches: Uint32Array;
  readonly reads: Uint32Array;
  /** The disk time that keeping the block on the SSD would save: all but its first read and one write. */
  readonly savedMs: Float32Array;
  readonly parts: Uint16Array;
  /** One bit for each period in which the block was used. */
  readonly periods: Uint8Array;
  /** The same for its reads alone. */
  readonly readPeriods: Uint8Array;
  private readonly written: Uint8Array;
  private index: KeyIndex;

  constructor(private readonly capacity = MOST_BLOCKS) {
    this.keys = new Float64Array(capacity);
    this.touches = new Uint32Array(capacity);
    this.reads = new Uint32Array(capacity);
    this.savedMs = new Float32Array(capacity);
    this.parts = new Uint16Array(capacity);
    this.periods = new Uint8Array(capacity);
    this.readPeriods = new Uint8Array(capacity);
    this.written = new Uint8Array(capacity);
    this.index = new KeyIndex(this.keys);
  }

  add(key: number, touch: Touch): void {
    while (this.count === this.capacity) this.thin();
    if (this.weight > 1 && lot(key) * this.weight >= 1) return;
    let entry = this.index.find(key);
    if (entry < 0) {
      entry = this.count++;
      this.keys[entry] = key;
      this.index.add(entry);
    }
    const isRepeat = touch.isWrite ? this.written[entry] === 1 : this.touches[entry] > 0;
    if (isRepeat && touch.avoidable) this.savedMs[entry] += touch.ms;
    if (touch.isWrite) this.written[entry] = 1;
    this.touches[entry]++;
    this.parts[entry] = touch.part;
    this.periods[entry] |= 1 << touch.period;
    if (touch.isWrite) return;
    this.reads[entry]++;
    this.readPeriods[entry] |= 1 << touch.period;
  }

  private thin(): void {
    this.weight *= 2;
    const columns = [
      this.keys,
      this.touches,
      this.reads,
      this.savedMs,
      this.parts,
      this.periods,
      this.readPeriods,
      this.written,
    ];
    this.index = new KeyIndex(this.keys);
    let kept = 0;
    for (let entry = 0; entry < this.count; entry++) {
      if (lot(this.keys[entry]) * this.weight >= 1) continue;
      for (const column of columns) column[kept] = column[entry];
      this.index.add(kept++);
    }
    for (const column of columns) column.fill(0, kept);
    this.count = kept;
  }

  /** The bytes that so many entries stand for. */
  bytesOf(entries: number): number {
    return entries * this.weight * USAGE_BLOCK_BYTES;
  }

  /** The entries, in `groups` lists. */
  groupBy(groups: number, groupOf: (entry: number) => number): number[][] {
    const lists = Array.from({ length: groups }, (): number[] => []);
    for (let entry = 0; entry < this.count; entry++) lists[groupOf(entry)].push(entry);
    return lists;
  }
}
