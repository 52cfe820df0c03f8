import { assert, panicIfBug } from '../../base/assert.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { MIB } from '../../base/units.js';
import type { Journal } from '../../mapping/journal.js';
import { blockCellsOf, blocksOf, cellsOf, ZEROES } from '../../mapping/shape.js';
import type { Geometry } from '../../mapping/store.js';
import { CellAllocator } from './cell-allocator.js';
import type { SsdBypass } from './ssd-bypass.js';

const RESERVE_SHARE = 1 / 64;
const SMALL_CACHE_RESERVE_BYTES = 4 * MIB;

/** How many slots eviction keeps free, so that a write finds one without waiting for an eviction to be synced. */
export function reserveSlots(slots: number, blockBytes: number): number {
  return Math.ceil(Math.max(slots * RESERVE_SHARE, Math.min(slots / 8, SMALL_CACHE_RESERVE_BYTES / blockBytes)));
}

type Allocate = (cells: Pick<CellAllocator, 'take'>) => void;

/**
 * Owns the SSD's slots. A slot is free, allocated to a write, referenced by entries, or retired. A retired slot is
 * free again only once a synced frame calls the record that gave it up trusted: until then recovery may fall back to it.
 */
export class SlotPool {
  /** The cached blocks of zeroes, which have no slot. */
  zeroBlocks = 0;
  /** How many uncompressed blocks the device holds. */
  readonly slots: number;
  readonly blockCells: number;
  private readonly reserve: number;
  private readonly cells: CellAllocator;
  /** Each slot is followed by its number of cells. */
  private readonly retired: { sequence: number; slots: number[] }[] = [];
  /** Slots and shapes that entries gave up before `open`. A segment that is not loaded yet may share them. */
  private droppedEarly: number[] | undefined = [];
  private reuseCount = 0;
  private writesInFlight = 0;
  private readonly waiting: (() => void)[] = [];
  private readonly reclaiming = new SingleFlight(() => this.reclaim().catch(panicIfBug));

  constructor(
    geometry: Geometry,
    private readonly journal: Journal,
    private readonly bypass: SsdBypass,
  ) {
    this.slots = geometry.slots;
    this.reserve = reserveSlots(geometry.slots, geometry.blockBytes);
    this.blockCells = blockCellsOf(geometry.blockBytes);
    this.cells = new CellAllocator(geometry.slots * this.blockCells, this.blockCells);
  }

  get isOpen(): boolean {
    return this.droppedEarly === undefined;
  }

  /** Goes up whenever retired slots become free. A read that sees it change may have read a reused slot. */
  get reuses(): number {
    return this.reuseCount;
  }

  get unusedBlocks(): number {
    return this.cells.unusedBlocks;
  }

  get liveCells(): number {
    return this.cells.liveCells;
  }

  referencesTo(slot: number): number {
    return this.cells.referencesTo(slot);
  }

  /** Before `open`, notes a stored entry's slot. Returns false if another entry has claimed it. */
  restore(slot: number, shape: number): boolean {
    if (shape === ZEROES) this.zeroBlocks++;
    return shape === ZEROES || this.cells.restore(slot, shape, blocksOf(shape));
  }

  /** Finds the free slots once every entry is restored. It calls `pause` now and then, to let requests through. */
  async open(pause: () => Promise<void>): Promise<void> {
    await this.cells.findFreeCells(pause);
    const dropped = this.droppedEarly ?? [];
    this.droppedEarly = undefined;
    for (let at = 0; at < dropped.length; at += 2) this.dropReference(dropped[at], dropped[at + 1]);
  }

  /** Calls `allocate` if that many blocks fit now even uncompressed. The caller must then call `endWrite`. */
  tryAllocate(blocks: number, allocate: Allocate): boolean {
    if (!this.isOpen || this.cells.freeBlocks < blocks) return false;
    this.writesInFlight++;
    allocate(this.cells);
    if (this.cells.freeBlocks < this.reserve / 2 && this.retired.length > 0) void this.reclaiming.run();
    return true;
  }

  /**
   * The same, but waits for room as long as any can be expected. Other writes may keep their slots while they wait for
   * a hung backing disk, so a write that can do without the SSD should not wait for them.
   */
  async allocate(blocks: number, allocate: Allocate, waitsForOthers: boolean): Promise<boolean> {
    while (!this.tryAllocate(blocks, allocate)) {
      if (this.journal.ssdSyncFailed || this.bypass.isActive) return false;
      if (this.retired.length > 0) await this.bypass.waitFor(this.reclaim());
      else if (waitsForOthers && this.writesInFlight > 0) await new Promise<void>((wake) => this.waiting.push(wake));
      else return false;
    }
    return true;
  }

  /** For an allocated slot that was never mapped. It is free at once, since no record names it. */
  freeUnused(slot: number, shape: number): void {
    this.cells.free(slot, cellsOf(shape, this.blockCells));
  }

  endWrite(): void {
    assert(this.writesInFlight-- > 0, 'a write to the SSD ends only once');
    if (this.waiting.length > 0) for (const wake of this.waiting.splice(0)) wake();
  }

  addReference(slot: number, shape: number): void {
    if (shape === ZEROES) this.zeroBlocks++;
    else this.cells.addReference(slot, cellsOf(shape, this.blockCells));
  }

  /** The record that unmaps the slot must be in the journal already. Dropping its last reference retires it. */
  dropReference(slot: number, shape: number): void {
    if (shape === ZEROES) return void this.zeroBlocks--;
    if (this.droppedEarly) return void this.droppedEarly.push(slot, shape);
    const cells = cellsOf(shape, this.blockCells);
    if (!this.cells.dropReference(slot, cells)) return;
    const sequence = this.journal.lastSequence;
    const newest = this.retired[this.retired.length - 1];
    assert(!newest || newest.sequence <= sequence, 'slots retire in the order of the journal');
    if (newest?.sequence === sequence) newest.slots.push(slot, cells);
    else this.retired.push({ sequence, slots: [slot, cells] });
  }

  async reclaim(): Promise<void> {
    if (this.freeReusable()) return;
    await this.journal.sealed();
    this.freeReusable();
  }

  private freeReusable(): boolean {
    let count = 0;
    while (count < this.retired.length && this.retired[count].sequence <= this.journal.reusableSequence) count++;
    if (count === 0) return false;
    for (const { slots } of this.retired.splice(0, count)) {
      for (let at = 0; at < slots.length; at += 2) this.cells.free(slots[at], slots[at + 1]);
    }
    this.reuseCount++;
    return true;
  }
}
