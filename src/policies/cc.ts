import { IndexHeap } from '../base/structures/index-heap.js';
import type { Access, IoCosts, PolicyContext, SsdPolicy } from './policy.js';
import { Outqueue } from './shared/outqueue.js';

/** Counts halve after this many times the cache's size has been read or written below RAM. The paper never ages them. */
const CAPACITIES_PER_EPOCH = 16;
/** Benefits are ranked by their logarithm, counted up from this much. Zero ranks a block with no benefit. */
const LEAST_BENEFIT_MS = 1e-3;

/** A block's share of the random reads that RAM did not serve, by where it was at the time, and of random writes. */
export interface BlockCounts {
  readonly ssdReads: number;
  readonly diskReads: number;
  readonly writes: number;
}

/**
 * Liu's equations 6.2 to 6.4; with an `alpha` of 1, equation 6.1. Writes are not scaled by `alpha`: the RAM tier
 * absorbs none, and a checkpoint writes a page wherever it lives.
 */
export function benefitMs(counts: BlockCounts, alpha: number, costs: IoCosts): number {
  const readsIfOnDisk = counts.diskReads + counts.ssdReads / alpha;
  const readsIfOnSsd = counts.ssdReads + counts.diskReads * alpha;
  const savedReadingMs = readsIfOnDisk * costs.backingReadMs - readsIfOnSsd * costs.ssdReadMs;
  return savedReadingMs + counts.writes * (costs.backingWriteMs - costs.ssdWriteMs);
}

/** Liu's CC: the SSD keeps the blocks whose past I/O it would have made cheapest. */
export class Cc implements SsdPolicy {
  readonly admitsOnDemotion = true;
  private readonly heap: IndexHeap;
  private readonly outqueue: Outqueue;
  private readonly logicalReads: Float32Array;
  private readonly ssdReads: Float32Array;
  private readonly diskReads: Float32Array;
  private readonly writes: Float32Array;
  /** The epoch in which the counts were last halved. */
  private readonly epochs: Uint32Array;
  /** log2(benefit) + epoch, which needs no update as the counts age. */
  private readonly ranks: Float32Array;
  private epoch = 0;

  constructor(private readonly context: PolicyContext) {
    this.heap = new IndexHeap(context.entries);
    this.outqueue = new Outqueue(context);
    this.logicalReads = this.outqueue.column(Float32Array);
    this.ssdReads = this.outqueue.column(Float32Array);
    this.diskReads = this.outqueue.column(Float32Array);
    this.writes = this.outqueue.column(Float32Array);
    this.epochs = this.outqueue.column(Uint32Array);
    this.ranks = this.outqueue.column(Float32Array);
  }

  hit(entry: number, access: Access, inRam: boolean): void {
    if (access.sequential) return;
    this.count(entry, access, true, inRam);
    this.heap.set(entry, this.ranks[entry]);
  }

  miss(key: number, access: Access, inRam: boolean): void {
    if (!access.sequential) this.count(this.outqueue.track(key), access, false, inRam);
  }

  admit(access: Access, full: boolean): boolean {
    if (!full) return true;
    for (let block = 0; block < access.blocks; block++) {
      const row = this.outqueue.find(access.key + block);
      if (row >= 0 && this.ranks[row] > this.heap.lowestPriority()) return true;
    }
    return false;
  }

  insert(entry: number): void {
    this.outqueue.restore(entry);
    this.heap.set(entry, this.ranks[entry]);
  }

  evict(): number {
    const victim = this.heap.pop();
    if (victim >= 0 && this.hasHistory(victim)) this.outqueue.retire(victim);
    return victim;
  }

  remove(entry: number): void {
    this.heap.remove(entry);
  }

  /** How many times more often the block would miss in RAM if it were on the SSD. CC assumes no change. */
  protected expansion(_access: Access, _logicalReads: number, _onSsd: boolean, _inRam: boolean): number {
    return 1;
  }

  private count(row: number, access: Access, onSsd: boolean, inRam: boolean): void {
    if (!inRam) this.epoch += 1 / (this.context.capacity * CAPACITIES_PER_EPOCH);
    const epoch = Math.floor(this.epoch);
    this.age(row, epoch);
    // A request pays one seek, however many blocks it has.
    const seeks = inRam ? 0 : 1 / access.blocks;
    if (access.cause === 'write') this.writes[row] += seeks;
    else {
      this.logicalReads[row]++;
      (onSsd ? this.ssdReads : this.diskReads)[row] += seeks;
    }
    const alpha = this.expansion(access, this.logicalReads[row], onSsd, inRam);
    const counts = { ssdReads: this.ssdReads[row], diskReads: this.diskReads[row], writes: this.writes[row] };
    const benefit = benefitMs(counts, alpha, access.costs);
    this.ranks[row] = benefit > LEAST_BENEFIT_MS ? Math.log2(benefit / LEAST_BENEFIT_MS) + epoch : 0;
  }

  private hasHistory(row: number): boolean {
    return this.logicalReads[row] + this.writes[row] > 0;
  }

  private age(row: number, epoch: number): void {
    if (this.epochs[row] === epoch) return;
    const kept = 0.5 ** (epoch - this.epochs[row]);
    this.epochs[row] = epoch;
    this.logicalReads[row] *= kept;
    this.ssdReads[row] *= kept;
    this.diskReads[row] *= kept;
    this.writes[row] *= kept;
  }
}
