import { IndexHeap } from '../base/structures/index-heap.js';
import type { PolicyContext, SsdPolicy } from './policy.js';
import { Outqueue } from './shared/outqueue.js';

/** Ranks blocks with one reference below all others, in LRU order among themselves. */
const SEEN_ONCE = -(2 ** 52);

/** O'Neil, O'Neil and Weikum's LRU-2: gives up the block whose second-last reference is oldest. */
export class Lru2 implements SsdPolicy {
  private readonly heap: IndexHeap;
  private readonly outqueue: Outqueue;
  private readonly lastUse: Float64Array;
  private now = 0;

  constructor(context: PolicyContext) {
    this.heap = new IndexHeap(context.entries);
    this.outqueue = new Outqueue(context);
    this.lastUse = this.outqueue.column(Float64Array);
  }

  hit(entry: number): void {
    const previous = this.lastUse[entry];
    this.lastUse[entry] = ++this.now;
    this.heap.set(entry, previous === 0 ? SEEN_ONCE + this.now : previous);
  }

  admit(): boolean {
    return true;
  }

  insert(entry: number): void {
    this.outqueue.restore(entry);
    this.hit(entry);
  }

  evict(): number {
    const victim = this.heap.pop();
    if (victim >= 0) this.outqueue.retire(victim);
    return victim;
  }

  remove(entry: number): void {
    this.heap.remove(entry);
  }
}
