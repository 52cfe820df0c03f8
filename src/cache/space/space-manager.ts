import { assert } from '../../base/assert.js';
import { DIRTY } from '../../mapping/columns.js';
import { ZEROES } from '../../mapping/shape.js';
import { DO_NOT_CACHE, EVICT_NOW, PINNED, WRITE_BUFFER } from '../../policies/hint.js';
import type { Access, PolicyContext, SsdPolicy } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';
import { ssdPolicyWithFallback } from '../core/policy-fallback.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { JournaledMapping } from '../ssd/journaled-mapping.js';
import { reserveSlots } from '../ssd/slot-pool.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable } from '../table/block-table.js';
import { IN_POLICY, PINNED_ENTRY } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import { HitLog } from './hit-log.js';

/** Dirty victims free nothing yet. Past this many in a row, the search for a clean one waits for the next write. */
const DIRTY_VICTIMS_PER_TURN = 256;
/** Blocks of zeroes free nothing either, and nor does half a pack. */
const VICTIMS_PER_TURN = 4096;
/** A block of zeroes takes no room on the SSD, but it does take an entry. */
const LEAST_ROOM = 0.25;
/** Blocks of zeroes beyond this share of the entries make way for other blocks, or the SSD would stay empty. */
const ZERO_ENTRIES_SHARE = 0.25;
/** The search for one gives up after this many that the policy does not track. */
const ZERO_CANDIDATES = 64;

/** The calls that do not change which entries the policy tracks. */
type PolicyAdvice = Pick<Required<SsdPolicy>, 'observe' | 'fetchAround' | 'worthOf' | 'exportModel' | 'importModel'>;

function staysOut(priority: number): boolean {
  return priority === WRITE_BUFFER || priority === DO_NOT_CACHE || priority === EVICT_NOW;
}

/** Admits, pins and evicts the SSD's blocks. The policy chooses, within what hints, pins and dirty data allow. */
export class SpaceManager {
  /** How many blocks it holds whatever the data. */
  readonly plainCapacity: number;
  private readonly reserveBlocks: number;
  /** While the cache is full, the policy wants to see a block when it leaves RAM and not when it is read. */
  readonly admitsOnDemotion: boolean;
  /** Use it through `ssdPolicy`. */
  private readonly laggingPolicy: Required<SsdPolicy>;
  private readonly hits: HitLog;
  private lastZeroVictim = -1;

  /** `mostBlocks` is how many entries there is memory for. */
  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly ram: RamTier,
    private readonly ssd: SsdTier,
    private readonly mapping: JournaledMapping,
    private readonly mostBlocks: number,
    createPolicy: (context: PolicyContext) => SsdPolicy,
  ) {
    this.reserveBlocks = reserveSlots(ssd.slots, context.blockBytes);
    this.plainCapacity = ssd.slots - this.reserveBlocks;
    const capacity = (): number => this.capacity;
    const policyContext: PolicyContext = {
      entries: table.columns.entries,
      get capacity(): number {
        return capacity();
      },
      blockBytes: context.blockBytes,
      keys: table.keys,
      find: (key: number): number => table.find(key),
      holds: (entry: number): boolean => table.is(entry, IN_POLICY),
      isDirty: (entry: number): boolean => table.is(entry, DIRTY),
      roomOf: (entry: number): number => this.roomOf(entry),
    };
    this.laggingPolicy = ssdPolicyWithFallback(createPolicy(policyContext), policyContext, context.disabled);
    this.hits = new HitLog(this.laggingPolicy);
    this.admitsOnDemotion = this.laggingPolicy.admitsOnDemotion;
  }

  get policy(): PolicyAdvice {
    return this.ssdPolicy;
  }

  /** How many blocks it holds when full, if those yet to come do not compress. */
  get capacity(): number {
    return Math.min(Math.max(this.table.total.cached + this.spareBlocks, this.plainCapacity), this.mostBlocks);
  }

  /** The capacity without the blocks of zeroes, which say nothing of how much data fits. */
  get dataCapacity(): number {
    return Math.max(this.capacity - this.ssd.zeroBlocks, this.plainCapacity);
  }

  get dirtyLimitBlocks(): number {
    return this.context.settings.dirtyLimit * this.dataCapacity;
  }

  get isFull(): boolean {
    return this.spareBlocks <= 0;
  }

  /** Reports one block of a client's request. `entry` is -1 if the SSD does not hold it. */
  noteAccess(entry: number, key: number, access: Access, inRam: boolean): void {
    const { priority } = access.hint;
    if (!this.table.is(entry, IN_POLICY)) {
      if (!this.table.is(entry, PINNED_ENTRY)) this.ssdPolicy.miss(key, access, inRam);
      if (entry >= 0 && access.cause === 'read') this.reconsider(entry, access);
    } else if (priority === EVICT_NOW) {
      this.ssdPolicy.remove(entry);
      this.evict(entry);
    } else if (priority === PINNED && this.canPin()) {
      this.pin(entry);
    } else {
      this.ssdPolicy.hit(entry, access, inRam);
    }
  }

  /** Reports a whole read that hit, with an entry for each block. Where only the policy cares, it hears later. */
  noteHit(access: Access, entries: Int32Array, inRam: boolean): void {
    const { priority } = access.hint;
    let canWait = priority !== EVICT_NOW && priority !== PINNED;
    for (let index = 0; index < access.blocks; index++) canWait &&= this.table.is(entries[index], IN_POLICY);
    if (canWait) {
      this.hits.add(access, entries, inRam);
      return;
    }
    this.ssdPolicy.observe(access);
    for (let index = 0; index < access.blocks; index++) {
      this.noteAccess(entries[index], access.key + index, access, inRam);
    }
  }

  admits(access: Access): boolean {
    const { priority } = access.hint;
    if (priority === PINNED && this.canPin()) return true;
    // A commit must not wait for the backing disk, so hints keep writes from staying, not from being cached at first.
    if (staysOut(priority)) return access.cause === 'write';
    return this.ssdPolicy.admit(access, access.blocks > this.spareBlocks);
  }

  /** The block had no entry until it was mapped just now. */
  noteAdmitted(volume: Volume, key: number): void {
    volume.counters.admittedBlocks++;
    this.ram.noteOnSsd(volume, key, true);
  }

  /** Pins an entry that has just been mapped, hands it to the policy, or evicts it, as its hint says. */
  place(entry: number, access: Access): void {
    if (this.table.is(entry, IN_POLICY | PINNED_ENTRY)) return;
    const { priority } = access.hint;
    if (priority === PINNED && this.canPin()) this.pin(entry);
    else if (!staysOut(priority)) this.giveToPolicy(entry, access);
    else this.evict(entry);
  }

  /** Hands the policy an entry that was loaded from the mapping. */
  restore(entry: number, storedState: number, access: Access): void {
    this.table.restore(entry, storedState | IN_POLICY);
    this.ssdPolicy.insert(entry, access);
  }

  /** Evicts until the reserve is whole again. */
  makeRoom(): void {
    for (let victims = 0, dirtyVictims = 0; this.isOverfull || this.ssdPolicy.mustEvict(); victims++) {
      if (victims === VICTIMS_PER_TURN || dirtyVictims === DIRTY_VICTIMS_PER_TURN) return;
      const victim = this.takeSurplusZero() ?? this.ssdPolicy.evict();
      if (victim < 0) return;
      if (!this.evict(victim)) dirtyVictims++;
    }
  }

  /** The entry's data is on the backing disk, and synced. */
  markClean(entry: number): void {
    this.mapping.markClean(entry);
    if (!this.table.is(entry, IN_POLICY | PINNED_ENTRY)) this.evict(entry);
  }

  drop(entry: number): void {
    assert(!this.table.is(entry, DIRTY), 'a dirty block is never dropped');
    this.remove(entry);
  }

  /** Forgets an entry even if it is dirty, because a trim, a later write or the operator has made its data dead. */
  discard(entry: number): void {
    const volume = this.table.is(entry, DIRTY) ? this.table.volumeOf(entry) : undefined;
    assert(!volume || volume.cleaningLock.isHeld, 'a dirty block is discarded only under the cleaning lock');
    this.remove(entry);
  }

  /** Pins or unpins an entry to match its hint. */
  repin(entry: number, access: Access): void {
    const isPinned = this.table.is(entry, PINNED_ENTRY);
    if (access.hint.priority !== PINNED || this.table.total.pinned > this.pinLimitBlocks) {
      if (isPinned) this.giveToPolicy(entry, access);
    } else if (!isPinned && this.canPin()) {
      this.pin(entry);
    }
  }

  /** A block that the policy does not track has been read: one that is pinned, or dirty and evicting. */
  private reconsider(entry: number, access: Access): void {
    if (this.table.is(entry, PINNED_ENTRY)) this.repin(entry, access);
    else if (this.admits(access)) this.place(entry, access);
  }

  /** The policy, once it has heard of every hit. No entry joins or leaves it while a hit is still logged. */
  private get ssdPolicy(): Required<SsdPolicy> {
    this.hits.replay();
    return this.laggingPolicy;
  }

  /** How many more uncompressed blocks fit without an eviction. */
  private get spareBlocks(): number {
    if (!this.ssd.isLoaded) return 0;
    const spareEntries = this.mostBlocks - this.table.total.cached + this.surplusZeroBlocks;
    return Math.min(this.ssd.unusedBlocks - this.reserveBlocks, spareEntries);
  }

  private get isOverfull(): boolean {
    return this.spareBlocks < 0 || (this.table.total.cached > this.mostBlocks && this.ssd.isLoaded);
  }

  private get surplusZeroBlocks(): number {
    return Math.max(0, this.ssd.zeroBlocks - Math.floor(this.mostBlocks * ZERO_ENTRIES_SHARE));
  }

  /** When entries are short and too many hold zeroes, takes the next of those from the policy. */
  private takeSurplusZero(): number | undefined {
    const { table } = this;
    if (table.total.cached <= this.mostBlocks || this.surplusZeroBlocks === 0) return undefined;
    for (let tries = 0; tries < ZERO_CANDIDATES; tries++) {
      this.lastZeroVictim = table.columns.shapes.indexOf(ZEROES, this.lastZeroVictim + 1);
      if (!table.is(this.lastZeroVictim, IN_POLICY)) continue;
      this.ssdPolicy.remove(this.lastZeroVictim);
      return this.lastZeroVictim;
    }
    return undefined;
  }

  private get pinLimitBlocks(): number {
    return Math.floor(this.context.settings.pinLimit * this.plainCapacity);
  }

  private roomOf(entry: number): number {
    const { ssd } = this;
    return Math.max(LEAST_ROOM, (ssd.storedBytesOf(entry) * this.table.total.cached) / Math.max(1, ssd.storedBytes));
  }

  private canPin(): boolean {
    return this.table.total.pinned < this.pinLimitBlocks;
  }

  private pin(entry: number): void {
    if (this.table.is(entry, IN_POLICY)) this.ssdPolicy.remove(entry);
    this.table.change(entry, PINNED_ENTRY, IN_POLICY);
  }

  private giveToPolicy(entry: number, access: Access): void {
    const { ssdPolicy } = this;
    this.table.change(entry, IN_POLICY, PINNED_ENTRY);
    ssdPolicy.insert(entry, access);
  }

  /** The policy has let go of the entry. Returns false if it is dirty, and so stays until it is written back. */
  private evict(entry: number): boolean {
    this.table.change(entry, 0, IN_POLICY);
    if (this.table.is(entry, DIRTY)) return false;
    const volume = this.table.volumeOf(entry);
    if (volume) volume.counters.evictedBlocks++;
    this.remove(entry);
    return true;
  }

  private remove(entry: number): void {
    if (this.table.is(entry, IN_POLICY)) this.ssdPolicy.remove(entry);
    const volume = this.table.volumeOf(entry);
    if (volume) this.ram.noteOnSsd(volume, this.table.keys[entry], false);
    this.mapping.unmap(entry);
  }
}
