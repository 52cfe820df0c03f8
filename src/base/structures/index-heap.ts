/** A binary min-heap over the indices 0 to `indices` - 1, whose priorities can change. */
export class IndexHeap {
  private readonly order: Uint32Array;
  /** By position, so that sifting reads neighbouring memory. */
  private readonly priorities: Float64Array;
  /** The position plus one; zero when absent. */
  private readonly positions: Uint32Array;
  private size = 0;

  constructor(indices: number) {
    this.order = new Uint32Array(indices);
    this.priorities = new Float64Array(indices);
    this.positions = new Uint32Array(indices);
  }

  /** The index with the lowest priority, or -1. */
  lowest(): number {
    return this.size === 0 ? -1 : this.order[0];
  }

  /** -Infinity when empty, so that anything beats it. */
  lowestPriority(): number {
    return this.size === 0 ? -Infinity : this.priorities[0];
  }

  /** Adds the index, or moves it. */
  set(index: number, priority: number): void {
    const position = this.positions[index] - 1;
    this.settle(position < 0 ? this.size++ : position, index, priority);
  }

  /** -1 when empty. */
  pop(): number {
    const index = this.lowest();
    if (index >= 0) this.remove(index);
    return index;
  }

  /** Does nothing if the index is absent. */
  remove(index: number): void {
    const position = this.positions[index] - 1;
    if (position < 0) return;
    this.positions[index] = 0;
    if (position < --this.size) this.settle(position, this.order[this.size], this.priorities[this.size]);
  }

  private settle(start: number, index: number, priority: number): void {
    const { order, priorities } = this;
    let hole = start;
    while (hole > 0) {
      const parent = (hole - 1) >>> 1;
      if (priorities[parent] <= priority) break;
      this.place(hole, order[parent], priorities[parent]);
      hole = parent;
    }
    for (let child = 2 * hole + 1; child < this.size; child = 2 * hole + 1) {
      if (child + 1 < this.size && priorities[child + 1] < priorities[child]) child++;
      if (priorities[child] >= priority) break;
      this.place(hole, order[child], priorities[child]);
      hole = child;
    }
    this.place(hole, index, priority);
  }

  private place(position: number, index: number, priority: number): void {
    this.order[position] = index;
    this.priorities[position] = priority;
    this.positions[index] = position + 1;
  }
}
