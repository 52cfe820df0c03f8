import { BLOCKS_PER_VOLUME, MAX_VOLUMES } from '../base/block-key.js';
import { UserError } from '../base/errors.js';
import { type Columns, DIRTY, MAPPED } from './columns.js';
import { areWellFormed } from './records.js';
import type { Batch } from './store.js';

/*
 * Checksums show that a mapping is what was stored, not that it makes sense. One that contradicts itself would have
 * the engine serve an old copy of a block, or search for ever for a slot that it only counts as free.
 */

const END_KEY = MAX_VOLUMES * BLOCKS_PER_VOLUME;
const SIEVE_BITS_PER_ENTRY = 8;
const SIEVE_MULTIPLIER = 0x9e3779b1;

export const DAMAGE_REMEDY =
  'The cache may hold writes that the volumes lack. See docs/recovery.md before you format it again.';

function damaged(reason: string): UserError {
  return new UserError(`The mapping is damaged: ${reason}.`, DAMAGE_REMEDY);
}

export function checkSegment(columns: Columns, index: number, bytes: Uint8Array): void {
  if (bytes.length !== columns.segmentBytes(index)) throw damaged(`checkpoint segment ${index} has the wrong length`);
}

export function checkBatch(columns: Columns, { sequence, trustedSequence, records }: Batch): void {
  if (trustedSequence >= sequence || !areWellFormed(records, columns)) {
    throw damaged(`journal batch ${sequence} makes no sense`);
  }
}

/**
 * Returns the few entries whose key a later entry may have too, for `checkSuspects`. Looking every key up would
 * lengthen recovery by half, so keys go through a sieve of bits, where neighbours on a volume stay neighbours.
 */
export function checkEntries({ entries, states, slots, keys }: Columns): number[] {
  const usedSlots = new Int32Array((entries >>> 5) + 1);
  const words = Math.ceil((entries * SIEVE_BITS_PER_ENTRY) / 32);
  const sieve = new Int32Array(2 ** Math.min(26, Math.ceil(Math.log2(words))));
  const mask = (sieve.length * 32 - 1) | 0;
  const lapsPerKey = 1 / (sieve.length * 32);
  const suspects: number[] = [];
  for (let last = entries - 1, count = 1; last >= 0; last -= count) {
    const state = states[last];
    count = 1;
    if (state === 0) continue;
    const slot = slots[last];
    const key = keys[last];
    const isKey = key >= 0 && key < END_KEY && Math.floor(key) === key;
    if (!isKey || slot >= entries || (state & ~DIRTY) !== MAPPED) throw damaged(`entry ${last} makes no sense`);
    // A run of neighbours is checked at once, as far as it lies in one word of each bitmap.
    const most = Math.min(last, slot & 31, key & 31) + 1;
    for (let entry = last - 1; count < most; entry--, count++) {
      if (states[entry] !== state || slots[entry] !== slot - count || keys[entry] !== key - count) break;
    }
    if (testAndSet(usedSlots, slot, count)) throw damaged('it uses one slot twice');
    const place = ((key | 0) + (Math.imul(key * lapsPerKey, SIEVE_MULTIPLIER) << 5)) & mask;
    if (testAndSet(sieve, place, count)) for (let entry = last; entry > last - count; entry--) suspects.push(entry);
  }
  return suspects;
}

/** `find` gives the last entry that has a key, or -1. */
export function checkSuspects({ keys }: Columns, suspects: readonly number[], find: (key: number) => number): void {
  if (suspects.some((entry) => find(keys[entry]) > entry)) throw damaged('it holds one block twice');
}

/** Sets `count` bits of one word, up to `lastBit`, and says whether any was set already. */
function testAndSet(bits: Int32Array, lastBit: number, count: number): boolean {
  const word = bits[lastBit >>> 5];
  const run = (-1 >>> (32 - count)) << ((lastBit & 31) + 1 - count);
  bits[lastBit >>> 5] = word | run;
  return (word & run) !== 0;
}
