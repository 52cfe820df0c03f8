import { IndexLists } from '../base/structures/index-list.js';
import type { RamPolicy, SsdPolicy } from './policy.js';

/** Admits everything and gives up what was used longest ago. It serves either tier. */
export class Lru implements SsdPolicy, RamPolicy {
  private readonly queue: IndexLists;

  constructor(entries: number) {
    this.queue = new IndexLists(entries);
  }

  hit(entry: number): void {
    this.queue.pushNewest(entry);
  }

  admit(): boolean {
    return true;
  }

  insert(entry: number): void {
    this.queue.pushNewest(entry);
  }

  /** Where else a block lives makes no difference to its recency. */
  moved(): void {}

  evict(): number {
    return this.queue.popOldest();
  }

  remove(entry: number): void {
    this.queue.remove(entry);
  }
}
