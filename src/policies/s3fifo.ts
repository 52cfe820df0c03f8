import { IndexLists } from '../base/structures/index-list.js';
import { KeyQueues } from '../base/structures/key-queues.js';
import type { PolicyContext, SsdPolicy } from './policy.js';

const SMALL = 0;
const MAIN = 1;
const SMALL_SHARE = 0.1;
const MAX_HITS = 3;
const HITS_TO_ENTER_MAIN = 2;
/** After a long run of hits every block has a second chance, and one eviction must not walk them all. */
const MAX_SECOND_CHANCES = 4096;

/** Yang and others' S3-FIFO: a small queue weeds out blocks that are used once, ahead of a main queue. */
export class S3Fifo implements SsdPolicy {
  private readonly queues: IndexLists;
  private readonly ghosts: KeyQueues;
  private readonly hits: Uint8Array;
  private hasEvicted = false;

  constructor(private readonly context: PolicyContext) {
    this.queues = new IndexLists(context.entries, 2);
    this.ghosts = new KeyQueues(Math.ceil(context.entries * (1 - SMALL_SHARE)));
    this.hits = new Uint8Array(context.entries);
  }

  hit(entry: number): void {
    if (this.hits[entry] < MAX_HITS) this.hits[entry]++;
  }

  admit(): boolean {
    return true;
  }

  insert(entry: number): void {
    const toMain = this.hasEvicted
      ? this.ghosts.delete(this.context.keys[entry]) >= 0
      : this.queues.size(SMALL) >= this.smallBlocks;
    this.hits[entry] = 0;
    this.queues.pushNewest(entry, toMain ? MAIN : SMALL);
  }

  evict(): number {
    const { queues, hits } = this;
    this.hasEvicted = true;
    for (let secondChances = 0; ; secondChances++) {
      const fromMain = queues.size(MAIN) > this.mainBlocks || queues.size(SMALL) === 0;
      const entry = queues.popOldest(fromMain ? MAIN : SMALL);
      if (entry < 0) return entry;
      if (hits[entry] < (fromMain ? 1 : HITS_TO_ENTER_MAIN) || secondChances === MAX_SECOND_CHANCES) {
        if (!fromMain) this.remember(this.context.keys[entry]);
        return entry;
      }
      hits[entry] = fromMain ? hits[entry] - 1 : 0;
      queues.pushNewest(entry, MAIN);
    }
  }

  remove(entry: number): void {
    this.queues.remove(entry);
  }

  private get smallBlocks(): number {
    return Math.floor(this.context.capacity * SMALL_SHARE);
  }

  private get mainBlocks(): number {
    return this.context.capacity - this.smallBlocks;
  }

  private remember(key: number): void {
    while (this.ghosts.size() >= this.mainBlocks) this.ghosts.dropOldest(0);
    this.ghosts.push(key);
  }
}
