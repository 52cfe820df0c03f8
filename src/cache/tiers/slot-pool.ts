import { Bitmap } from '../../base/structures/bitmap.js';
import type { Journal } from '../../mapping/journal.js';

/** The cache device's slots. A slot that was mapped is free again only once recovery can no longer come back to it. */
export class SlotPool {
  /** Goes up whenever retired slots become free: a read that saw it change may have read a reused slot. */
  reuses = 0;
  readonly bitmap: Bitmap;
  private readonly retired: { sequence: number; slots: number[] }[] = [];
  private unsettled = 0;
  private readonly waiting: (() => void)[] = [];
  private isReclaiming = false;

  constructor(
    slots: number,
    private readonly reserve: number,
    private readonly journal: Journal,
  ) {
    this.bitmap = new Bitmap(slots);
  }

  /** Slots to write to, if they are free now. The caller then calls `settle`. */
  tryTake(count: number): number[] | undefined {
    if (this.bitmap.free < count) return undefined;
    this.unsettled++;
    const slots = this.bitmap.take(count);
    if (this.bitmap.free < this.reserve / 2) this.reclaimSoon();
    return slots;
  }

  /**
   * Waits for slots as long as any can be expected. Other takers may be waiting for a hung volume, so one who can do
   * without slots does not wait for them.
   */
  async take(count: number, waitsForOthers: boolean): Promise<number[] | undefined> {
    for (;;) {
      const slots = this.tryTake(count);
      if (slots) return slots;
      if (this.journal.isFrozen) return undefined;
      if (this.retired.length > 0) await this.reclaim();
      else if (waitsForOthers && this.unsettled > 0) await new Promise<void>((resolve) => this.waiting.push(resolve));
      else return undefined;
    }
  }

  /** Ends a `take`. Slots that were not mapped are free at once, as no record names them. */
  settle(unused: readonly number[]): void {
    for (const slot of unused) this.bitmap.release(slot);
    this.unsettled--;
    if (this.waiting.length > 0) for (const wake of this.waiting.splice(0)) wake();
  }

  /** The record that unmaps the slot must be in the journal already. */
  retire(slot: number): void {
    const sequence = this.journal.lastSequence;
    const newest = this.retired[this.retired.length - 1];
    if (newest?.sequence === sequence) newest.slots.push(slot);
    else this.retired.push({ sequence, slots: [slot] });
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
    for (const { slots } of this.retired.splice(0, count)) for (const slot of slots) this.bitmap.release(slot);
    this.reuses++;
    return true;
  }
}
