import type { Clock } from '../../base/async/clock.js';
import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import { type Columns, DIRTY, MAPPED } from '../../mapping/columns.js';
import { damaged } from '../../mapping/consistency.js';
import type { SlotLocation } from '../../mapping/shape.js';
import type { Volume } from '../volume/volume.js';

/* The bits of an entry's state that live only in memory. A dirty entry that is neither held nor pinned is leaving. */
/** The policy holds it. */
export const HELD = 4;
export const PINNED_ENTRY = 8;
/** This very version is on its way home. A rewrite clears the bit. */
export const CLEANING = 16;
/** Dirty, and the SSD did not give it back. */
export const LOST = 32;
/** Clean, and absent from the journal. */
export const UNLOGGED = 64;
/** Dirty, and its place on the volume cannot be written. Sweeps pass it by. */
export const REFUSED = 128;

/** An entry as it was at one moment, and where in a buffer its block goes. */
export interface Version extends SlotLocation {
  readonly entry: number;
  readonly key: number;
  readonly gaps: bigint;
  readonly positionBytes: number;
}

class Tally {
  cached = 0;
  dirty = 0;
  leaving = 0;
  lost = 0;
  pinned = 0;

  count(state: number, change: number): void {
    if (state & MAPPED) this.cached += change;
    if (state & DIRTY) this.dirty += change;
    if (state & LOST) this.lost += change;
    if (state & PINNED_ENTRY) this.pinned += change;
    this.leaving += change * leavingCount(state);
  }
}

function cleanableCount(state: number): number {
  return (state & (DIRTY | LOST | REFUSED)) === DIRTY ? 1 : 0;
}

function leavingCount(state: number): number {
  return (state & (DIRTY | LOST | REFUSED | HELD | PINNED_ENTRY)) === DIRTY ? 1 : 0;
}

/** The mapping in memory. Every change of state goes through `setState`, which keeps the counts true. */
export class BlockTable {
  readonly keys: Float64Array;
  readonly states: Uint8Array;
  readonly total = new Tally();
  readonly tallies: readonly Tally[] = Array.from({ length: MAX_VOLUMES }, () => new Tally());
  /** Every entry that has ever been used is below this. Those that are free again are used first, to save memory. */
  end = 0;
  private readonly index: KeyIndex;
  /** The free entries form a list through their `slots`, each stored plus one. */
  private firstFree = 0;

  constructor(
    readonly columns: Columns,
    expectedEntries: number,
    private readonly volumes: readonly (Volume | undefined)[],
    private readonly clock: Clock,
  ) {
    this.keys = columns.keys;
    this.states = columns.states;
    this.index = new KeyIndex(columns.keys, expectedEntries);
  }

  get freeEntries(): number {
    return this.columns.entries - this.total.cached;
  }

  /** The entry, or -1. */
  find(key: number): number {
    return this.index.find(key);
  }

  /** The entries of a range of one volume's keys. */
  entriesOf(key: number, endKey: number): number[] {
    const entries: number[] = [];
    if (this.tallies[volumeIdOf(key)].cached === 0) return entries;
    for (let next = key; next < endKey; next++) {
      const entry = this.find(next);
      if (entry >= 0) entries.push(entry);
    }
    return entries;
  }

  /** Whether there is such an entry, with any of these bits set. */
  is(entry: number, bits: number): boolean {
    return entry >= 0 && (this.states[entry] & bits) !== 0;
  }

  /** Undefined for a volume that the engine was not given. */
  volumeOf(entry: number): Volume | undefined {
    return this.volumes[volumeIdOf(this.keys[entry])];
  }

  /** A new entry, to be given a state at once. */
  create(key: number): number {
    const entry = this.firstFree === 0 ? this.end++ : this.firstFree - 1;
    if (this.firstFree !== 0) this.firstFree = this.columns.slots[entry];
    this.keys[entry] = key;
    this.index.add(entry);
    return entry;
  }

  /** Decodes a segment behind the last entry, and returns where. Nothing knows of those entries yet. */
  stage(segment: Uint8Array): number {
    if (this.end + this.columns.countIn(segment) > this.columns.entries) throw damaged('it holds too many blocks');
    this.columns.load(this.end, segment);
    return this.end;
  }

  /** Lets `find` know the staged entries. Each is then given to `restore`. */
  admitStaged(end: number): void {
    this.index.addRange(this.end, end);
    this.end = end;
  }

  restore(entry: number, state: number): void {
    if (state === (MAPPED | HELD)) {
      this.states[entry] = state;
      this.tallies[volumeIdOf(this.keys[entry])].cached++;
      this.total.cached++;
    } else {
      this.states[entry] = 0;
      this.setState(entry, state);
    }
  }

  delete(entry: number): void {
    this.setState(entry, 0);
    this.index.remove(entry);
    this.columns.slots[entry] = this.firstFree;
    this.firstFree = entry + 1;
  }

  change(entry: number, set: number, clear: number): void {
    this.setState(entry, (this.states[entry] & ~clear) | set);
  }

  versionOf(entry: number, positionBytes: number): Version {
    const { columns } = this;
    return {
      entry,
      key: this.keys[entry],
      slot: columns.slots[entry],
      shape: columns.shapes[entry],
      checksum: columns.checksums[entry],
      gaps: columns.gapsOf(entry),
      positionBytes,
    };
  }

  isCurrent({ entry, key, slot, shape, checksum }: Version): boolean {
    const { slots, shapes, checksums } = this.columns;
    const isSamePlace = slots[entry] === slot && shapes[entry] === shape && checksums[entry] === checksum;
    return isSamePlace && this.is(entry, MAPPED) && this.keys[entry] === key;
  }

  private setState(entry: number, state: number): void {
    const old = this.states[entry];
    if (old === state) return;
    this.states[entry] = state;
    const key = this.keys[entry];
    const volumeId = volumeIdOf(key);
    const tally = this.tallies[volumeId];
    if (old !== 0) {
      tally.count(old, -1);
      this.total.count(old, -1);
    }
    tally.count(state, 1);
    this.total.count(state, 1);
    if ((old ^ state) & REFUSED) this.volumes[volumeId]?.refused[state & REFUSED ? 'add' : 'delete'](key);
    const dirtyChange = cleanableCount(state) - cleanableCount(old);
    const leavingChange = leavingCount(state) - leavingCount(old);
    if (dirtyChange === 0 && leavingChange === 0) return;
    this.volumes[volumeId]?.windows.count(key, dirtyChange, leavingChange, this.clock.nowMs());
  }
}
