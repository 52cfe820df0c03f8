import type { PolicyContext, SsdPolicy } from '../policies/policy.js';
import type { Future } from './future.js';

/** Belady's MIN: admits everything, and evicts the block whose next read is furthest away. */
export class Belady implements SsdPolicy {
  /** A binary heap of entries, with the furthest read on top. */
  private readonly heap: Uint32Array;
  private readonly positions: Uint32Array;
  private readonly nextReads: Float64Array;
  private size = 0;

  constructor(
    private readonly context: PolicyContext,
    private readonly future: Future,
  ) {
    this.heap = new Uint32Array(context.entries);
    this.positions = new Uint32Array(context.entries);
    this.nextReads = new Float64Array(context.entries);
  }

  hit(entry: number): void {
    this.nextReads[entry] = this.future.nextRead(this.context.keys[entry]);
    this.settle(entry, this.positions[entry]);
  }

  admit(): boolean {
    return true;
  }

  insert(entry: number): void {
    this.positions[entry] = this.size++;
    this.hit(entry);
  }

  evict(): number {
    if (this.size === 0) return -1;
    const entry = this.heap[0];
    this.remove(entry);
    return entry;
  }

  remove(entry: number): void {
    const last = this.heap[--this.size];
    if (last !== entry) this.settle(last, this.positions[entry]);
  }

  private settle(entry: number, from: number): void {
    const { heap, nextReads } = this;
    let position = from;
    const moveTo = (other: number): void => {
      heap[position] = heap[other];
      this.positions[heap[other]] = position;
      position = other;
    };
    while (position > 0 && nextReads[heap[(position - 1) >> 1]] < nextReads[entry]) moveTo((position - 1) >> 1);
    for (let child = 2 * position + 1; child < this.size; child = 2 * position + 1) {
      if (child + 1 < this.size && nextReads[heap[child + 1]] > nextReads[heap[child]]) child++;
      if (nextReads[heap[child]] <= nextReads[entry]) break;
      moveTo(child);
    }
    heap[position] = entry;
    this.positions[entry] = position;
  }
}
