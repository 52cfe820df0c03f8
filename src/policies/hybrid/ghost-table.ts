import { BLOCKS_PER_VOLUME, blockKey, MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import type { Random } from '../../base/random.js';
import { ageOf, readsOf } from './history.js';

const WAYS = 8;
const GROUP_BLOCKS = 4;
const MASK = 2 ** GROUP_BLOCKS - 1;
/** What a record's header has left for the quotient, beside the volume and the mask. */
const QUOTIENTS = 2 ** 32 / MAX_VOLUMES / (MASK + 1);

/**
 * The histories of blocks that are not cached, in a set-associative table that forgets the stalest.
 * Neighbours with one history share a record, so a database page is remembered, and forgotten, whole.
 *
 * A group's number is divided by the number of sets. The remainder, offset by a hash of the quotient, picks the set, so
 * a record stores only the volume and the quotient. Those repeat on a volume of over 300,000 times the cache's size.
 */
export class GhostTable {
  /** A tag for the volume and the quotient, above a bit for each block of the group that the record covers. */
  private readonly headers: Int32Array;
  private readonly histories: Int32Array;
  private readonly sets: number;
  /** Set by `locate`. */
  private tag = 0;

  constructor(records: number) {
    this.sets = Math.ceil(records / WAYS);
    this.headers = new Int32Array(this.sets * WAYS);
    this.histories = new Int32Array(this.sets * WAYS);
  }

  /** How many blocks it could hold. */
  get capacityBlocks(): number {
    return this.headers.length * GROUP_BLOCKS;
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
    this.headers[record] &= ~bitOf(key);
    if ((this.headers[record] & MASK) === 0) this.histories[record] = 0;
    return history;
  }

  /** The key must not be here already. */
  put(key: number, history: number, tick: number): void {
    const { headers, histories } = this;
    const first = this.locate(key);
    let stalest = first;
    let mostStale = -1;
    for (let record = first; record < first + WAYS; record++) {
      const other = histories[record];
      if (other === history && headers[record] >>> GROUP_BLOCKS === this.tag) {
        headers[record] |= bitOf(key);
        return;
      }
      const staleness = other === 0 ? Infinity : ageOf(other, tick) / (1 + readsOf(other));
      if (staleness <= mostStale) continue;
      stalest = record;
      mostStale = staleness;
    }
    headers[stalest] = (this.tag << GROUP_BLOCKS) | bitOf(key);
    histories[stalest] = history;
  }

  /** The key at a random position of the table, or -1 if that position is empty. */
  draw(random: Random): number {
    const { headers, sets } = this;
    const record = random.below(headers.length);
    const lane = random.below(GROUP_BLOCKS);
    if (((headers[record] >> lane) & 1) === 0) return -1;
    const tag = headers[record] >>> GROUP_BLOCKS;
    const remainder = (Math.floor(record / WAYS) - this.startOf(tag) + sets) % sets;
    return blockKey(Math.floor(tag / QUOTIENTS), ((tag % QUOTIENTS) * sets + remainder) * GROUP_BLOCKS + lane);
  }

  private find(key: number): number {
    const first = this.locate(key);
    const bit = bitOf(key);
    const header = (this.tag << GROUP_BLOCKS) | bit;
    for (let record = first; record < first + WAYS; record++) {
      if ((this.headers[record] & (~MASK | bit)) === header) return record;
    }
    return -1;
  }

  /** Sets `tag`, and returns the first record of the key's set. */
  private locate(key: number): number {
    const { sets } = this;
    const volumeId = volumeIdOf(key);
    const group = Math.floor((key - volumeId * BLOCKS_PER_VOLUME) / GROUP_BLOCKS);
    const quotient = Math.floor(group / sets);
    this.tag = volumeId * QUOTIENTS + (quotient & (QUOTIENTS - 1));
    const set = group - quotient * sets + this.startOf(this.tag);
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
