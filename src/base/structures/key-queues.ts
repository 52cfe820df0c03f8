import { IndexLists } from './index-list.js';
import { KeyIndex } from './key-index.js';

/** First-in, first-out queues of keys that share a fixed number of slots. A key keeps its slot while it is queued. */
export class KeyQueues {
  private readonly keys: Float64Array;
  private readonly index: KeyIndex;
  private readonly lists: IndexLists;
  private readonly freeList: number;
  private neverUsed = 0;

  constructor(slots: number, queues = 1) {
    this.keys = new Float64Array(slots);
    this.index = new KeyIndex(this.keys);
    this.lists = new IndexLists(slots, queues + 1);
    this.freeList = queues;
  }

  size(queue = 0): number {
    return this.lists.size(queue);
  }

  /** The key's slot, or -1. */
  find(key: number): number {
    return this.index.find(key);
  }

  queueOf(slot: number): number {
    return this.lists.listOf(slot);
  }

  /** Queues a key as the newest and returns its slot. Without a free slot, the longest queue loses its oldest. */
  push(key: number, queue = 0): number {
    let slot = this.find(key);
    if (slot < 0) {
      slot = this.freeSlot();
      this.keys[slot] = key;
      this.index.add(slot);
    }
    this.lists.pushNewest(slot, queue);
    return slot;
  }

  /** Takes a key out. Returns the slot that it had, or -1. */
  delete(key: number): number {
    const slot = this.find(key);
    if (slot >= 0) this.release(slot);
    return slot;
  }

  /** The queue must not be empty. */
  dropOldest(queue: number): void {
    this.release(this.lists.oldest(queue));
  }

  private release(slot: number): void {
    this.index.remove(slot);
    this.lists.pushNewest(slot, this.freeList);
  }

  private freeSlot(): number {
    if (this.size(this.freeList) === 0) {
      if (this.neverUsed < this.keys.length) return this.neverUsed++;
      let longest = 0;
      for (let queue = 1; queue < this.freeList; queue++) {
        if (this.size(queue) > this.size(longest)) longest = queue;
      }
      this.dropOldest(longest);
    }
    return this.lists.newest(this.freeList);
  }
}
