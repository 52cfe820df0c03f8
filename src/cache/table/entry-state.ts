import { DIRTY, MAPPED } from '../../mapping/columns.js';

/*
 * An entry's state is a set of bits. The mapping stores MAPPED and DIRTY, and the others live only in memory.
 *
 * | From  | To    | By                                 | Only when                                                   |
 * |-------|-------|------------------------------------|-------------------------------------------------------------|
 * | free  | clean | a miss or a write-through write    | its slot is written; UNJOURNALED until the disk is synced   |
 * | any   | dirty | a write-back write                 | its new slot is written, under the block's write lock       |
 * | dirty | clean | the cleaner                        | it is still CLEANING, and the backing disk is synced        |
 * | clean | free  | eviction, a write or a failed read | at any time                                                 |
 * | dirty | free  | a trim, a write-through or discard | under the write lock and the cleaning lock                  |
 *
 * A dirty entry that is neither IN_POLICY nor PINNED_ENTRY is *evicting*: it is dropped as soon as it is clean.
 */

/** The replacement policy tracks it, and may choose it as a victim. */
export const IN_POLICY = 4;
export const PINNED_ENTRY = 8;
/** This very version is being written back. A rewrite clears the bit, and so keeps the block dirty. */
export const CLEANING = 16;
/** Dirty, and the SSD could not read it back. */
export const LOST = 32;
/** Clean, and left out of the journal because the backing disk's copy may yet change. A crash forgets it. */
export const UNJOURNALED = 64;
/** Dirty, and its place on the backing disk cannot be written. Sweeps pass it by. */
export const UNWRITABLE = 128;
/** The bits that only a dirty entry may have. */
export const DIRTY_ONLY = CLEANING | LOST | UNWRITABLE;

export function isLegalState(state: number): boolean {
  if ((state & MAPPED) === 0) return state === 0;
  if ((state & (IN_POLICY | PINNED_ENTRY)) === (IN_POLICY | PINNED_ENTRY)) return false;
  return (state & (state & DIRTY ? UNJOURNALED : DIRTY_ONLY)) === 0;
}

/** 1 if a sweep can write it back, and otherwise 0. */
export function cleanableCount(state: number): number {
  return (state & (DIRTY | LOST | UNWRITABLE)) === DIRTY ? 1 : 0;
}

export function evictingCount(state: number): number {
  return (state & (IN_POLICY | PINNED_ENTRY)) === 0 ? cleanableCount(state) : 0;
}

/** How many entries are in each state. */
export class StateCounts {
  cached = 0;
  dirty = 0;
  evicting = 0;
  lost = 0;
  pinned = 0;

  add(state: number, change: number): void {
    if (state & MAPPED) this.cached += change;
    if (state & DIRTY) this.dirty += change;
    if (state & LOST) this.lost += change;
    if (state & PINNED_ENTRY) this.pinned += change;
    this.evicting += change * evictingCount(state);
  }

  get isValid(): boolean {
    return (this.cached | this.dirty | this.evicting | this.lost | this.pinned) >= 0;
  }
}
