import { DIRTY } from '../../mapping/columns.js';
import { DO_NOT_CACHE, EVICT_NOW, PINNED, WRITE_BUFFER } from '../../policies/hint.js';
import type { Access, PolicyContext, SsdPolicy } from '../../policies/policy.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import { type BlockTable, HELD, LOST, PINNED_ENTRY } from '../table/block-table.js';
import type { Volume } from '../volume/volume.js';
import type { Partitioned } from './partitioned.js';

/** Dirty victims free nothing yet. Past this many in a row, the search for a clean one waits for the next write. */
const DIRTY_VICTIMS_PER_TURN = 256;

/** Blocks of zeroes free nothing either, and nor does half a pack. */
const VICTIMS_PER_TURN = 4096;
/** A block of zeroes takes no room on the SSD, but it does take an entry. */
const LEAST_ROOM = 0.25;

/** What limits the cache, in blocks. */
export interface Room {
  /** Kept free of the policy. */
  readonly reserveBlocks: number;
  /** What fits beside the reserve uncompressed. */
  readonly plainBlocks: number;
  /** What there is memory for. */
  readonly mostBlocks: number;
}

function staysOut(priority: number): boolean {
  return priority === WRITE_BUFFER || priority === DO_NOT_CACHE || priority === EVICT_NOW;
}

/** Which blocks stay on the SSD: the policy's choice, within what hints, pins and dirt allow. */
export class Residency {
  readonly policy: SsdPolicy & Partial<Pick<Partitioned, 'mustEvict'>>;
  pinLimitBlocks = 0;
  private readonly table: BlockTable;

  constructor(
    private readonly ssd: SsdTier,
    private readonly ram: RamTier,
    private readonly room: Room,
    createPolicy: (context: PolicyContext) => SsdPolicy,
  ) {
    const { table } = ssd;
    const { blockBytes } = ssd.device;
    const capacity = (): number => this.capacity;
    this.table = table;
    this.policy = createPolicy({
      entries: table.columns.entries,
      get capacity(): number {
        return capacity();
      },
      blockBytes,
      keys: table.keys,
      find: (key: number): number => table.find(key),
      holds: (entry: number): boolean => table.is(entry, HELD),
      isDirty: (entry: number): boolean => table.is(entry, DIRTY),
      roomOf: (entry: number): number => this.roomOf(entry),
    });
  }

  /** How many blocks it holds when full, if those yet to come do not compress. */
  get capacity(): number {
    const { plainBlocks, mostBlocks } = this.room;
    const blocks = this.ssd.pool.isOpen ? this.table.total.cached + this.spareBlocks : this.table.total.cached;
    return Math.min(Math.max(blocks, plainBlocks), mostBlocks);
  }

  /** What it holds whatever the data. */
  get plainCapacity(): number {
    return this.room.plainBlocks;
  }

  get isFull(): boolean {
    return this.spareBlocks <= 0;
  }

  /** Reports one block of a client's request. */
  touch(entry: number, key: number, access: Access, inRam: boolean): void {
    const { priority } = access.hint;
    if (!this.table.is(entry, HELD)) {
      if (!this.table.is(entry, PINNED_ENTRY)) this.policy.miss?.(key, access, inRam);
      if (entry >= 0 && access.cause === 'read') this.reconsider(entry, access);
    } else if (priority === EVICT_NOW) {
      this.release(entry);
    } else if (priority === PINNED && this.canPin()) {
      this.pin(entry);
    } else {
      this.policy.hit(entry, access, inRam);
    }
  }

  admits(access: Access): boolean {
    const { priority } = access.hint;
    if (priority === PINNED && this.canPin()) return true;
    // A commit must not wait for the volume, so hints keep writes from staying, not from being absorbed.
    if (staysOut(priority)) return access.cause === 'write';
    return this.policy.admit(access, access.blocks > this.spareBlocks);
  }

  /** Places an entry that has just been mapped. */
  adopt(entry: number, access: Access): void {
    if (this.table.is(entry, HELD | PINNED_ENTRY)) return;
    const { priority } = access.hint;
    if (priority === PINNED && this.canPin()) this.pin(entry);
    else if (!staysOut(priority)) this.hold(entry, access);
    else this.evictIfClean(entry);
  }

  /** Evicts until the reserve is whole again. */
  makeRoom(): void {
    for (let victims = 0, dirtyVictims = 0; this.spareBlocks < 0 || this.policy.mustEvict; victims++) {
      if (victims === VICTIMS_PER_TURN || dirtyVictims === DIRTY_VICTIMS_PER_TURN) return;
      const victim = this.policy.evict();
      if (victim < 0) return;
      this.table.change(victim, 0, HELD);
      if (!this.evictIfClean(victim)) dirtyVictims++;
    }
  }

  /** The entry's data is home and synced. */
  cleaned(entry: number): void {
    this.ssd.markClean(entry);
    if (!this.table.is(entry, HELD | PINNED_ENTRY)) this.evictIfClean(entry);
  }

  /** Forgets an entry, dirty or not. */
  drop(entry: number): void {
    if (this.table.is(entry, HELD)) this.policy.remove(entry);
    const volume = this.table.volumeOf(entry);
    if (volume) this.tellRam(volume, this.table.keys[entry], false);
    this.ssd.unmap(entry);
  }

  /** The SSD did not give the entry's block back. */
  condemn(entry: number): void {
    if (this.table.is(entry, LOST)) return;
    const volume = this.table.volumeOf(entry);
    if (volume && !this.ssd.device.detour.isTaken) volume.counters.checksumErrors++;
    if (this.table.is(entry, DIRTY)) this.table.change(entry, LOST, 0);
    else this.drop(entry);
  }

  /** Pins or unpins an entry to match its hint. */
  repin(entry: number, access: Access): void {
    const isPinned = this.table.is(entry, PINNED_ENTRY);
    if (access.hint.priority !== PINNED || this.table.total.pinned > this.pinLimitBlocks) {
      if (!isPinned) return;
      this.table.change(entry, 0, PINNED_ENTRY);
      this.hold(entry, access);
    } else if (!isPinned && this.canPin()) {
      this.pin(entry);
    }
  }

  tellRam(volume: Volume, key: number, onSsd: boolean): void {
    const frame = this.ram.find(key);
    if (frame < 0) return;
    const costs = volume.costs.forPolicy;
    this.ram.policy.moved(frame, onSsd, onSsd ? costs.ssdReadMs : costs.backingReadMs);
  }

  /** A read of a block that the policy does not hold: one that is pinned, or dirty and leaving. */
  private reconsider(entry: number, access: Access): void {
    if (this.table.is(entry, PINNED_ENTRY)) this.repin(entry, access);
    else if (this.admits(access)) this.adopt(entry, access);
  }

  /** How many more plain blocks fit without an eviction. */
  private get spareBlocks(): number {
    const { pool } = this.ssd;
    if (!pool.isOpen) return 0;
    return Math.min(pool.cells.unusedBlocks - this.room.reserveBlocks, this.room.mostBlocks - this.table.total.cached);
  }

  private roomOf(entry: number): number {
    const { ssd } = this;
    return Math.max(LEAST_ROOM, (ssd.storedBytesOf(entry) * this.table.total.cached) / Math.max(1, ssd.storedBytes));
  }

  private canPin(): boolean {
    return this.table.total.pinned < this.pinLimitBlocks;
  }

  private pin(entry: number): void {
    if (this.table.is(entry, HELD)) this.policy.remove(entry);
    this.table.change(entry, PINNED_ENTRY, HELD);
  }

  private hold(entry: number, access: Access): void {
    this.table.change(entry, HELD, 0);
    this.policy.insert(entry, access);
  }

  private release(entry: number): void {
    this.policy.remove(entry);
    this.table.change(entry, 0, HELD);
    this.evictIfClean(entry);
  }

  private evictIfClean(entry: number): boolean {
    if (this.table.is(entry, DIRTY)) return false;
    const volume = this.table.volumeOf(entry);
    if (volume) volume.counters.evictedBlocks++;
    this.drop(entry);
    return true;
  }
}
