import type { Random } from '../../base/random.js';
import { ageOf, readsOf } from './history.js';

const WAYS = 8;
const GROUP_BLOCKS = 4;
/** One for each subset of a group. */
const MASKS = 2 ** GROUP_BLOCKS;

/**
 * The histories of blocks that are not cached, in a set-associative table that forgets the stalest.
 * Neighbours with one history share a record, so a database page is remembered, and forgotten, whole.
 */
export class Ghosts {
  /** The first key of an aligned group of blocks, times four, plus a bit for each of them that the record covers. */
  private readonly names: Float64Array;
  private readonly histories: Int32Array;
  private readonly sets: number;

  constructor(records: number) {
    this.sets = Math.ceil(records / WAYS);
    this.names = new Float64Array(this.sets * WAYS);
    this.histories = new Int32Array(this.sets * WAYS);
  }

  /** How many blocks it could hold. */
  get places(): number {
    return this.names.length * GROUP_BLOCKS;
  }

  /** Zero if it is not known. */
  historyOf(key: number): number {
    const record = this.find(key);
    return record < 0 ? 0 : this.histories[record];
  }

  /** Returns the history and forgets it. */
  take(key: number): number {
    const record = this.find(key);
    if (record < 0) return 0;
    const history = this.histories[record];
    this.names[record] -= bitOf(key);
    if (this.maskOf(record) === 0) this.histories[record] = 0;
    return history;
  }

  /** The key must not be here already. */
  put(key: number, history: number, tick: number): void {
    const { names, histories } = this;
    const group = Math.floor(key / GROUP_BLOCKS);
    const first = this.firstOfSet(group);
    let stalest = first;
    let mostStale = -1;
    for (let record = first; record < first + WAYS; record++) {
      const other = histories[record];
      if (other === history && Math.floor(names[record] / MASKS) === group) {
        names[record] += bitOf(key);
        return;
      }
      const staleness = other === 0 ? Infinity : ageOf(other, tick) / (1 + readsOf(other));
      if (staleness <= mostStale) continue;
      stalest = record;
      mostStale = staleness;
    }
    names[stalest] = group * MASKS + bitOf(key);
    histories[stalest] = history;
  }

  /** The key in one of the `places`, drawn at random, or -1 if that place is empty. */
  draw(random: Random): number {
    const record = random.below(this.names.length);
    const lane = random.below(GROUP_BLOCKS);
    return (this.maskOf(record) >> lane) & 1 ? Math.floor(this.names[record] / MASKS) * GROUP_BLOCKS + lane : -1;
  }

  private maskOf(record: number): number {
    return this.names[record] & (MASKS - 1);
  }

  private find(key: number): number {
    const group = Math.floor(key / GROUP_BLOCKS);
    const first = this.firstOfSet(group);
    for (let record = first; record < first + WAYS; record++) {
      const mask = this.names[record] - group * MASKS;
      if (mask > 0 && mask < MASKS && mask & bitOf(key)) return record;
    }
    return -1;
  }

  private firstOfSet(group: number): number {
    let hash = Math.imul((group >>> 0) ^ Math.imul((group / 2 ** 32) | 0, 0x85ebca6b), 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d);
    return Math.floor(((hash >>> 0) / 2 ** 32) * this.sets) * WAYS;
  }
}

/** A bit operator keeps the low 32 bits of a larger key exactly. */
function bitOf(key: number): number {
  return 1 << (key & (GROUP_BLOCKS - 1));
}
