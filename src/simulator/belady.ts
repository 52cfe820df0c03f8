import { IndexHeap } from '../base/structures/index-heap.js';
import type { PolicyContext, SsdPolicy } from '../policies/policy.js';
import type { FutureReads } from './future-reads.js';

/** Belady's MIN: admits everything, and evicts the block whose next read is furthest away. */
export class Belady implements SsdPolicy {
  private readonly heap: IndexHeap;

  constructor(
    private readonly context: PolicyContext,
    private readonly future: FutureReads,
  ) {
    this.heap = new IndexHeap(context.entries);
  }

  hit(entry: number): void {
    this.insert(entry);
  }

  admit(): boolean {
    return true;
  }

  insert(entry: number): void {
    this.heap.set(entry, -this.future.nextRead(this.context.keys[entry]));
  }

  evict(): number {
    return this.heap.pop();
  }

  remove(entry: number): void {
    this.heap.remove(entry);
  }
}
