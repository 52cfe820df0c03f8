import type { Journal } from '../../mapping/journal.js';
import { blockCellsOf, cellsOf, ZEROES } from '../../mapping/shape.js';
import type { Geometry } from '../../mapping/store.js';
import { CellAllocator } from './cell-allocator.js';
import type { Detour } from './ssd-bypass.js';

/** The cache device's slots. A slot that was mapped is free again only once recovery can no longer come back to it. */
export class SlotPool {
  /** Goes up whenever retired slots become free: a read that saw it change may have read a reused slot. */
  reuses = 0;
  readonly cells: CellAllocator;
  /** How many plain blocks the device holds. */
  readonly slots: number;
  readonly blockCells: number;
  /** Each slot is followed by its number of cells. */
  private readonly retired: { sequence: number; slots: number[] }[] = [];
  /** Slots and shapes that entries left before `open`: a segment that is not loaded yet may share them. */
  private leftEarly: number[] | undefined = [];
  private unsettled = 0;
  private readonly waiting: (() => void)[] = [];
  private isReclaiming = false;

  constructor(
    geometry: Geometry,
    private readonly reserve: number,
    private readonly journal: Journal,
    private readonly detour: Detour,
  ) {
    this.slots = geometry.slots;
    this.blockCells = blockCellsOf(geometry.blockBytes);
    this.cells = new CellAllocator(geometry.slots * this.blockCells, this.blockCells);
  }

  get isOpen(): boolean {
    return this.leftEarly === undefined;
  }

  /** The whole mapping is restored, and the cells are surveyed. */
  open(): void {
    const left = this.leftEarly ?? [];
    this.leftEarly = undefined;
    for (let at = 0; at < left.length; at += 2) this.leave(left[at], left[at + 1]);
  }

  /** Calls `take`, if that many blocks fit now even uncompressed. The caller then calls `settle`. */
  tryTake(blocks: number, take: (cells: CellAllocator) => void): boolean {
    if (!this.isOpen || this.cells.freeBlocks < blocks) return false;
    this.unsettled++;
    take(this.cells);
    if (this.cells.freeBlocks < this.reserve / 2) this.reclaimSoon();
    return true;
  }

  /**
   * Waits for room as long as any can be expected. Other takers may be waiting for a hung volume, so one who can do
   * without slots does not wait for them.
   */
  async take(blocks: number, take: (cells: CellAllocator) => void, waitsForOthers: boolean): Promise<boolean> {
    while (!this.tryTake(blocks, take)) {
      if (this.journal.isFrozen || this.detour.isTaken) return false;
      if (this.retired.length > 0) await this.detour.waitFor(this.reclaim());
      else if (waitsForOthers && this.unsettled > 0) await new Promise<void>((resolve) => this.waiting.push(resolve));
      else return false;
    }
    return true;
  }

  /** Ends a `take`, whose slots are now used or free again. */
  settle(): void {
    this.unsettled--;
    if (this.waiting.length > 0) for (const wake of this.waiting.splice(0)) wake();
  }

  use(slot: number, shape: number): void {
    if (shape !== ZEROES) this.cells.addUser(slot, cellsOf(shape, this.blockCells));
  }

  /** The record that unmaps the slot must be in the journal already. Its last user retires it. */
  leave(slot: number, shape: number): void {
    if (shape === ZEROES) return;
    if (this.leftEarly) return void this.leftEarly.push(slot, shape);
    const cells = cellsOf(shape, this.blockCells);
    if (!this.cells.removeUser(slot, cells)) return;
    const sequence = this.journal.lastSequence;
    const newest = this.retired[this.retired.length - 1];
    if (newest?.sequence === sequence) newest.slots.push(slot, cells);
    else this.retired.push({ sequence, slots: [slot, cells] });
  }

  async reclaim(): Promise<void> {
    if (this.freeSealed()) return;
    await this.journal.sealed();
    this.freeSealed();
  }

  private reclaimSoon(): void {
    if (this.isReclaiming || this.retired.length === 0) return;
    this.isReclaiming = true;
    const done = (): void => {
      this.isReclaiming = false;
    };
    this.reclaim().then(done, done);
  }

  private freeSealed(): boolean {
    let count = 0;
    while (count < this.retired.length && this.retired[count].sequence <= this.journal.sealedSequence) count++;
    if (count === 0) return false;
    for (const { slots } of this.retired.splice(0, count)) {
      for (let at = 0; at < slots.length; at += 2) this.cells.free(slots[at], slots[at + 1]);
    }
    this.reuses++;
    return true;
  }
}
