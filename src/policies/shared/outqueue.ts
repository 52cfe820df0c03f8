import { KeyQueues } from '../../base/structures/key-queues.js';
import type { PolicyContext } from '../policy.js';

type Column = Float32Array | Float64Array | Uint32Array;

/**
 * Keeps a policy's statistics for a bounded number of blocks that are not cached, and forgets the oldest first.
 * Statistics live in columns of rows: a cached block's row is its entry, and the outqueue's rows follow those.
 */
export class Outqueue {
  private readonly queue: KeyQueues;
  private readonly columns: Column[] = [];

  /** `capacities`: how many blocks it remembers for each that the cache holds. */
  constructor(
    private readonly context: PolicyContext,
    private readonly capacities = 1,
  ) {
    this.queue = new KeyQueues(context.entries * capacities);
  }

  /** Adds a statistic. It is zero for a block with no history. */
  column<T extends Column>(type: new (rows: number) => T): T {
    const column = new type(this.context.entries * (1 + this.capacities));
    this.columns.push(column);
    return column;
  }

  /** The row of a block that is not cached, or -1. */
  find(key: number): number {
    const slot = this.queue.find(key);
    return slot < 0 ? slot : this.context.entries + slot;
  }

  /** The row of a block that is not cached, begun if need be. */
  track(key: number): number {
    const known = this.find(key);
    const row = this.push(key, known < 0);
    if (known < 0) this.clear(row);
    return row;
  }

  /** Gives a newly cached entry the history of its block. */
  restore(entry: number): void {
    const slot = this.queue.size() === 0 ? -1 : this.queue.delete(this.context.keys[entry]);
    if (slot < 0) this.clear(entry);
    else this.copy(this.context.entries + slot, entry);
  }

  /** Keeps the history of an entry that is leaving the cache. */
  retire(entry: number): void {
    this.copy(entry, this.push(this.context.keys[entry], true));
  }

  private push(key: number, isNew: boolean): number {
    const { queue, context } = this;
    while (isNew && queue.size() >= context.capacity * this.capacities) queue.dropOldest(0);
    return context.entries + queue.push(key);
  }

  private clear(row: number): void {
    for (const column of this.columns) column[row] = 0;
  }

  private copy(from: number, to: number): void {
    for (const column of this.columns) column[to] = column[from];
  }
}
