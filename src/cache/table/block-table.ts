import { isDeepStrictEqual } from 'node:util';
import { assert } from '../../base/assert.js';
import type { Clock } from '../../base/async/clock.js';
import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import { type Columns, MAPPED } from '../../mapping/columns.js';
import { damaged } from '../../mapping/consistency.js';
import type { SlotLocation } from '../../mapping/shape.js';
import { RegionCounts } from '../core/region-counts.js';
import type { Volume } from '../volume/volume.js';
import { DirtyWindows } from './dirty-windows.js';
import { cleanableCount, evictingCount, IN_POLICY, isLegalState, StateCounts, UNWRITABLE } from './entry-state.js';

/** An entry as it was at one moment, and where in a buffer its block goes. After a wait, ask `isCurrent`. */
export interface BlockVersion extends SlotLocation {
  readonly entry: number;
  readonly key: number;
  readonly gaps: bigint;
  readonly positionBytes: number;
}

/** Room for a version, which a short path fills again for each request. */
export class ReusedVersion implements BlockVersion {
  entry = 0;
  key = 0;
  slot = 0;
  shape = 0;
  checksum = 0;
  gaps = 0n;
  positionBytes = 0;
}

/** What the table keeps for each volume that the engine was given. */
interface VolumeIndex {
  readonly volume: Volume;
  readonly windows: DirtyWindows;
  readonly regions: RegionCounts;
  readonly unwritableKeys: Set<number>;
}

/** The mapping in memory: an entry for each cached block. Every change of state goes through `setState`. */
export class BlockTable {
  readonly keys: Float64Array;
  readonly total: Readonly<StateCounts>;
  private readonly allCounts = new StateCounts();
  private readonly counts = Array.from({ length: MAX_VOLUMES }, () => new StateCounts());
  private readonly byVolumeId: (VolumeIndex | undefined)[] = Array.from({ length: MAX_VOLUMES });
  private readonly states: Uint8Array;
  private readonly index: KeyIndex;
  private usedEntries = 0;
  /** The free entries form a list through their `slots`, each stored plus one. They are reused first, to save memory. */
  private firstFree = 0;

  constructor(
    readonly columns: Columns,
    expectedEntries: number,
    volumes: readonly Volume[],
    blockBytes: number,
    private readonly clock: Clock,
  ) {
    this.keys = columns.keys;
    this.states = columns.states;
    this.total = this.allCounts;
    this.index = new KeyIndex(columns.keys, expectedEntries);
    for (const volume of volumes) {
      const windows = new DirtyWindows(volume.sizeBytes, blockBytes, columns.entries);
      this.byVolumeId[volume.id] = { volume, windows, regions: new RegionCounts(), unwritableKeys: new Set() };
    }
  }

  /** Every entry that has ever been used is below this. */
  get end(): number {
    return this.usedEntries;
  }

  get freeEntries(): number {
    return this.columns.entries - this.total.cached;
  }

  countsOf(volumeId: number): Readonly<StateCounts> {
    return this.counts[volumeId];
  }

  dirtyWindowsOf(volume: Volume): Omit<DirtyWindows, 'count'> {
    return this.indexOf(volume).windows;
  }

  unwritableKeysOf(volume: Volume): ReadonlySet<number> {
    return this.indexOf(volume).unwritableKeys;
  }

  /** Returns the first few of them, and moves those to the back so that the others get their turn. */
  rotateUnwritableKeys(volume: Volume, count: number): number[] {
    const { unwritableKeys } = this.indexOf(volume);
    const keys = [...unwritableKeys].slice(0, count);
    for (const key of keys) if (unwritableKeys.delete(key)) unwritableKeys.add(key);
    return keys;
  }

  /** The entry, or -1. */
  find(key: number): number {
    return this.index.find(key);
  }

  /** The first key from `key` on that may be cached, or `endKey`. */
  skipUncached(volume: Volume, key: number, endKey: number): number {
    return this.indexOf(volume).regions.skipEmpty(key, endKey);
  }

  /** The entries of a range of one volume's keys. */
  entriesOf(key: number, endKey: number): number[] {
    const { regions } = this.byVolumeId[volumeIdOf(key)] as VolumeIndex;
    const entries: number[] = [];
    for (let next = key; next < endKey; next = regions.skipEmpty(next + 1, endKey)) {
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
    return this.byVolumeId[volumeIdOf(this.keys[entry])]?.volume;
  }

  /** A new entry, to be given a state at once. */
  create(key: number): number {
    assert(this.freeEntries > 0, 'an entry is free when one is created');
    const entry = this.firstFree === 0 ? this.usedEntries++ : this.firstFree - 1;
    if (this.firstFree !== 0) this.firstFree = this.columns.slots[entry];
    this.keys[entry] = key;
    this.index.add(entry);
    return entry;
  }

  /** Decodes a segment behind the last entry, and returns its first entry. `find` does not know of them yet. */
  stage(segment: Uint8Array): number {
    if (this.end + this.columns.countIn(segment) > this.columns.entries) throw damaged('it holds too many blocks');
    this.columns.load(this.end, segment);
    return this.end;
  }

  /** Lets `find` know the staged entries. Each is then given to `restore`. */
  indexStaged(end: number): void {
    this.index.addRange(this.end, end);
    this.usedEntries = end;
  }

  restore(entry: number, state: number): void {
    this.states[entry] = 0;
    if (state !== (MAPPED | IN_POLICY)) {
      this.setState(entry, state);
      return;
    }
    // Nearly all of a large mapping is clean, and loads faster this way.
    const volumeId = volumeIdOf(this.keys[entry]);
    this.states[entry] = state;
    this.counts[volumeId].cached++;
    this.allCounts.cached++;
    this.byVolumeId[volumeId]?.regions.add(this.keys[entry], 1);
  }

  delete(entry: number): void {
    assert(this.is(entry, MAPPED), 'an entry is deleted only once');
    this.setState(entry, 0);
    this.index.remove(entry);
    this.columns.slots[entry] = this.firstFree;
    this.firstFree = entry + 1;
  }

  change(entry: number, set: number, clear: number): void {
    this.setState(entry, (this.states[entry] & ~clear) | set);
  }

  versionOf(entry: number, positionBytes: number, into = new ReusedVersion()): BlockVersion {
    const { columns } = this;
    into.entry = entry;
    into.key = this.keys[entry];
    into.slot = columns.slots[entry];
    into.shape = columns.shapes[entry];
    into.checksum = columns.checksums[entry];
    into.gaps = columns.gapsOf(entry);
    into.positionBytes = positionBytes;
    return into;
  }

  isCurrent({ entry, key, slot, shape, checksum }: BlockVersion): boolean {
    const { slots, shapes, checksums } = this.columns;
    const isSameLocation = slots[entry] === slot && shapes[entry] === shape && checksums[entry] === checksum;
    return isSameLocation && this.is(entry, MAPPED) && this.keys[entry] === key;
  }

  /** Counts everything again. It takes time in proportion to the cache, so only tests call it. */
  checkInvariants(): void {
    const counted = new Map<number, StateCounts>();
    for (let entry = 0; entry < this.end; entry++) {
      const [key, state] = [this.keys[entry], this.states[entry]];
      if (state === 0) continue;
      assert(isLegalState(state) && this.find(key) === entry, 'a block has one entry, in a legal state');
      const volume = this.volumeOf(entry);
      assert(!volume || this.skipUncached(volume, key, key + 1) === key, 'the region of a cached block counts it');
      const counts = counted.get(volumeIdOf(key)) ?? new StateCounts();
      counts.add(state, 1);
      counted.set(volumeIdOf(key), counts);
    }
    for (const [id, counts] of counted) assert(isDeepStrictEqual(counts, this.counts[id]), 'the counts are true');
    const cached = [...counted.values()].reduce((sum, counts) => sum + counts.cached, 0);
    assert(cached === this.total.cached, 'the total is the sum of the volumes');
  }

  private indexOf(volume: Volume): VolumeIndex {
    return this.byVolumeId[volume.id] as VolumeIndex;
  }

  private setState(entry: number, state: number): void {
    const old = this.states[entry];
    if (old === state) return;
    assert(entry >= 0 && isLegalState(state), 'an entry takes only legal states');
    this.states[entry] = state;
    const key = this.keys[entry];
    const counts = this.counts[volumeIdOf(key)];
    counts.add(old, -1);
    counts.add(state, 1);
    this.allCounts.add(old, -1);
    this.allCounts.add(state, 1);
    assert(counts.isValid, 'counts of entries never go negative');

    const index = this.byVolumeId[volumeIdOf(key)];
    if (!index) return;
    if ((old ^ state) & MAPPED) index.regions.add(key, state & MAPPED ? 1 : -1);
    if ((old ^ state) & UNWRITABLE) index.unwritableKeys[state & UNWRITABLE ? 'add' : 'delete'](key);
    const dirtyChange = cleanableCount(state) - cleanableCount(old);
    const evictingChange = evictingCount(state) - evictingCount(old);
    if (dirtyChange !== 0 || evictingChange !== 0) index.windows.count(key, dirtyChange, evictingChange, this.clock);
  }
}
