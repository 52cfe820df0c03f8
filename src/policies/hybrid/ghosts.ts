import { BLOCKS_PER_VOLUME, blockKey, MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import type { Random } from '../../base/random.js';
import { ageOf, readsOf } from './history.js';

const WAYS = 8;
const GROUP_BLOCKS = 4;
const MASK = 2 ** GROUP_BLOCKS - 1;
/** What a name has left for the lap, beside the volume and the mask. */
const LAPS = 2 ** 32 / MAX_VOLUMES / (MASK + 1);

/**
 * The histories of blocks that are not cached, in a set-associative table that forgets the stalest.
 * Neighbours with one history share a record, so a database page is remembered, and forgotten, whole.
 *
 * A volume's groups of blocks are dealt round the sets, each lap from a set of its own. So a record needs only the
 * volume and the lap to say which group it is for. Laps repeat on a volume of over 300,000 times the cache's size.
 */
export class Ghosts {
  /** A tag for the volume and the lap, above a bit for each block of the group that the record covers. */
  private readonly names: Int32Array;
  private readonly histories: Int32Array;
  private readonly sets: number;
  /** Set by `locate`. */
  private tag = 0;

  constructor(records: number) {
    this.sets = Math.ceil(records / WAYS);
    this.names = new Int32Array(this.sets * WAYS);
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
    this.names[record] &= ~bitOf(key);
    if ((this.names[record] & MASK) === 0) this.histories[record] = 0;
    return history;
  }

  /** The key must not be here already. */
  put(key: number, history: number, tick: number): void {
    const { names, histories } = this;
    const first = this.locate(key);
    let stalest = first;
    let mostStale = -1;
    for (let record = first; record < first + WAYS; record++) {
      const other = histories[record];
      if (other === history && names[record] >>> GROUP_BLOCKS === this.tag) {
        names[record] |= bitOf(key);
        return;
      }
      const staleness = other === 0 ? Infinity : ageOf(other, tick) / (1 + readsOf(other));
      if (staleness <= mostStale) continue;
      stalest = record;
      mostStale = staleness;
    }
    names[stalest] = (this.tag << GROUP_BLOCKS) | bitOf(key);
    histories[stalest] = history;
  }

  /** The key in one of the `places`, drawn at random, or -1 if that place is empty. */
  draw(random: Random): number {
    const { names, sets } = this;
    const record = random.below(names.length);
    const lane = random.below(GROUP_BLOCKS);
    if (((names[record] >> lane) & 1) === 0) return -1;
    const tag = names[record] >>> GROUP_BLOCKS;
    const inLap = (Math.floor(record / WAYS) - this.startOf(tag) + sets) % sets;
    return blockKey(Math.floor(tag / LAPS), ((tag % LAPS) * sets + inLap) * GROUP_BLOCKS + lane);
  }

  private find(key: number): number {
    const first = this.locate(key);
    const bit = bitOf(key);
    const name = (this.tag << GROUP_BLOCKS) | bit;
    for (let record = first; record < first + WAYS; record++) {
      if ((this.names[record] & (~MASK | bit)) === name) return record;
    }
    return -1;
  }

  /** Sets `tag`, and returns the first record of the key's set. */
  private locate(key: number): number {
    const { sets } = this;
    const volumeId = volumeIdOf(key);
    const group = Math.floor((key - volumeId * BLOCKS_PER_VOLUME) / GROUP_BLOCKS);
    const lap = Math.floor(group / sets);
    this.tag = volumeId * LAPS + (lap & (LAPS - 1));
    const set = group - lap * sets + this.startOf(this.tag);
    return (set < sets ? set : set - sets) * WAYS;
  }

  private startOf(tag: number): number {
    let hash = Math.imul(tag, 0x9e3779b1);
    hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d);
    return Math.floor(((hash >>> 0) / 2 ** 32) * this.sets);
  }
}

/** A bit operator keeps the low 32 bits of a larger key exactly. */
function bitOf(key: number): number {
  return 1 << (key & (GROUP_BLOCKS - 1));
}
