import { IndexLists } from '../base/structures/index-list.js';
import { KeyQueues } from '../base/structures/key-queues.js';
import type { PolicyContext, SsdPolicy } from './policy.js';

/** T1 and its ghosts B1. */
const RECENT = 0;
/** T2 and its ghosts B2. */
const FREQUENT = 1;

/** Megiddo and Modha's ARC: a hit among the ghosts of either list shifts space towards that list. */
export class Arc implements SsdPolicy {
  private readonly cached: IndexLists;
  private readonly ghosts: KeyQueues;
  /** The paper's p. */
  private recentTarget = 0;
  private missedFrequentGhost = false;

  constructor(private readonly context: PolicyContext) {
    this.cached = new IndexLists(context.entries, 2);
    // One spare, as a victim becomes a ghost before the block that displaces it stops being one.
    this.ghosts = new KeyQueues(context.entries + 1, 2);
  }

  hit(entry: number): void {
    this.cached.pushNewest(entry, FREQUENT);
  }

  miss(key: number): void {
    const slot = this.ghosts.find(key);
    this.missedFrequentGhost = slot >= 0 && this.ghosts.queueOf(slot) === FREQUENT;
    if (slot < 0) return;
    const ratio = this.ghosts.size(FREQUENT) / this.ghosts.size(RECENT);
    this.recentTarget = this.missedFrequentGhost
      ? Math.max(0, this.recentTarget - Math.max(1, 1 / ratio))
      : Math.min(this.context.capacity, this.recentTarget + Math.max(1, ratio));
  }

  admit(): boolean {
    return true;
  }

  insert(entry: number): void {
    const { cached, ghosts } = this;
    const { capacity, keys } = this.context;
    cached.pushNewest(entry, ghosts.delete(keys[entry]) < 0 ? RECENT : FREQUENT);
    this.recentTarget = Math.min(this.recentTarget, capacity);
    while (ghosts.size(RECENT) > 0 && this.tracked(RECENT) > capacity) ghosts.dropOldest(RECENT);
    while (ghosts.size(FREQUENT) > 0 && this.tracked(RECENT) + this.tracked(FREQUENT) > 2 * capacity) {
      ghosts.dropOldest(FREQUENT);
    }
  }

  evict(): number {
    const recent = this.cached.size(RECENT);
    const overTarget = recent > this.recentTarget || (this.missedFrequentGhost && recent === this.recentTarget);
    const list = (recent > 0 && overTarget) || this.cached.size(FREQUENT) === 0 ? RECENT : FREQUENT;
    const victim = this.cached.popOldest(list);
    if (victim >= 0) this.ghosts.push(this.context.keys[victim], list);
    return victim;
  }

  remove(entry: number): void {
    this.cached.remove(entry);
  }

  private tracked(list: number): number {
    return this.cached.size(list) + this.ghosts.size(list);
  }
}
