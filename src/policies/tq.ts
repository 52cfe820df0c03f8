import { IndexHeap } from '../base/structures/index-heap.js';
import { IndexLists } from '../base/structures/index-list.js';
import type { Access, PolicyContext, SsdPolicy } from './policy.js';
import { Outqueue } from './shared/outqueue.js';

/** Last read, in LRU order. */
const LOW = 0;
/** Written and awaiting a read, in order of arrival. */
const HIGH = 1;
/** The predicted distance of a block that has never been read after a write. */
const NEVER = 2 ** 51;
/** A block whose read has not come after this many times the cache's size in accesses goes first. */
const OVERDUE_CAPACITIES = 16;

/** The database is evicting the page, so its next request is a read. A write of unknown type counts as one. */
function isEvictionWrite({ cause, hint }: Access): boolean {
  return cause === 'write' && hint.writeType !== 'recoverability';
}

/** Li's TQ: caches what the database evicts, and gives up first what it has read back, then the latest predicted read. */
export class Tq implements SsdPolicy {
  private readonly queues: IndexLists;
  /** The high queue, with the latest predicted read on top. */
  private readonly predictions: IndexHeap;
  private readonly outqueue: Outqueue;
  /** The first write since the last read; zero if none. */
  private readonly writtenAt: Float64Array;
  private readonly meanDistance: Float32Array;
  private readonly distances: Uint32Array;
  private now = 0;

  constructor(private readonly context: PolicyContext) {
    this.queues = new IndexLists(context.entries, 2);
    this.predictions = new IndexHeap(context.entries);
    this.outqueue = new Outqueue(context);
    this.writtenAt = this.outqueue.column(Float64Array);
    this.meanDistance = this.outqueue.column(Float32Array);
    this.distances = this.outqueue.column(Uint32Array);
  }

  hit(entry: number, access: Access): void {
    this.now++;
    if (access.cause === 'read') {
      this.noteRead(entry);
      this.predictions.remove(entry);
      this.queues.pushNewest(entry, LOW);
    } else if (isEvictionWrite(access) && this.queues.listOf(entry) === LOW) this.awaitRead(entry);
  }

  miss(key: number, access: Access): void {
    this.now++;
    const row = access.cause === 'read' ? this.outqueue.find(key) : -1;
    if (row >= 0) this.noteRead(row);
  }

  admit(access: Access, full: boolean): boolean {
    return !full || isEvictionWrite(access);
  }

  insert(entry: number, access: Access): void {
    this.outqueue.restore(entry);
    if (isEvictionWrite(access)) this.awaitRead(entry);
    else this.queues.pushNewest(entry, LOW);
  }

  evict(): number {
    let victim = this.overdue();
    if (victim < 0) victim = this.queues.oldest(LOW);
    if (victim < 0) victim = this.predictions.lowest();
    if (victim < 0) return victim;
    this.remove(victim);
    this.outqueue.retire(victim);
    return victim;
  }

  remove(entry: number): void {
    this.queues.remove(entry);
    this.predictions.remove(entry);
  }

  private awaitRead(entry: number): void {
    if (this.writtenAt[entry] === 0) this.writtenAt[entry] = this.now;
    // Among blocks with no prediction the oldest goes first.
    const predicted = this.distances[entry] === 0 ? NEVER - this.now : this.now + this.meanDistance[entry];
    this.queues.pushNewest(entry, HIGH);
    this.predictions.set(entry, -predicted);
  }

  private noteRead(row: number): void {
    if (this.writtenAt[row] === 0) return;
    this.meanDistance[row] += (this.now - this.writtenAt[row] - this.meanDistance[row]) / ++this.distances[row];
    this.writtenAt[row] = 0;
  }

  /** The ageing that the paper leaves to future work. */
  private overdue(): number {
    const entry = this.queues.oldest(HIGH);
    return entry >= 0 && this.now - this.writtenAt[entry] > this.context.capacity * OVERDUE_CAPACITIES ? entry : -1;
  }
}
