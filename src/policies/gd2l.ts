import { IndexLists } from '../base/structures/index-list.js';
import type { RamPolicy } from './policy.js';

/** One queue for each doubling of the cost in microseconds, up to 8 seconds. */
const QUEUES = 24;

function queueFor(reloadMs: number): number {
  return 32 - Math.clz32(Math.min(reloadMs * 1000, 2 ** (QUEUES - 1) - 1));
}

/**
 * GreedyDual over LRU queues (Liu's GD2L). A frame's credit is the cost of reading it again plus an inflation
 * that rises to each victim's credit, so frames of one cost stay sorted in LRU order.
 *
 * The paper has two costs, SSD and HDD. A queue per order of cost also lets a slow volume outlast a fast one,
 * which is LANDLORD as Forney uses it.
 */
export class Gd2l implements RamPolicy {
  readonly isCostAware = true;
  private readonly queues: IndexLists;
  private readonly credits: Float64Array;
  private inflation = 0;
  /** A bit for each queue that may hold frames. */
  private usedQueues = 0;

  constructor(frames: number) {
    this.queues = new IndexLists(frames, QUEUES);
    this.credits = new Float64Array(frames);
  }

  insert(frame: number, _onSsd: boolean, reloadMs: number): void {
    const queue = queueFor(reloadMs);
    this.credits[frame] = this.inflation + reloadMs;
    this.queues.pushNewest(frame, queue);
    this.usedQueues |= 1 << queue;
  }

  hit(frame: number, onSsd: boolean, reloadMs: number): void {
    this.insert(frame, onSsd, reloadMs);
  }

  /** A move is not a use, so the frame gets the credit of its new queue's midpoint (section 6.2.1). */
  moved(frame: number, onSsd: boolean, reloadMs: number): void {
    if (queueFor(reloadMs) !== this.queues.listOf(frame)) this.insert(frame, onSsd, reloadMs / 2);
  }

  evict(): number {
    let victim = -1;
    for (let left = this.usedQueues; left !== 0; left &= left - 1) {
      const queue = 31 - Math.clz32(left & -left);
      const frame = this.queues.oldest(queue);
      if (frame < 0) this.usedQueues &= ~(1 << queue);
      else if (victim < 0 || this.credits[frame] < this.credits[victim]) victim = frame;
    }
    if (victim < 0) return victim;
    this.inflation = Math.max(this.inflation, this.credits[victim]);
    this.queues.remove(victim);
    return victim;
  }

  remove(frame: number): void {
    this.queues.remove(frame);
  }
}
