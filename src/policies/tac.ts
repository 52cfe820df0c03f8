import { IndexHeap } from '../base/structures/index-heap.js';
import { KIB } from '../base/units.js';
import type { Access, PolicyContext, SsdPolicy } from './policy.js';
import { Temperatures } from './shared/temperatures.js';

const REGION_PAGES = 32;
/** A page is taken to be one block, or PostgreSQL's size if blocks are smaller. */
const LEAST_PAGE_BYTES = 8 * KIB;
const MIN_REGIONS = 4096;
/** Temperatures halve as this many times the cache's size is read. */
const CAPACITIES_PER_EPOCH = 16;
/** A block must be 1% warmer than the coldest to replace it. */
const SMOOTHING = Math.log2(1.01);
const LAZY_UPDATES = 5;
/** Keeps a scan's regions in order of use on a volume that streams faster than the SSD seeks. */
const LEAST_SAVING_MS = 1e-3;

/** Canim and others' TAC: the SSD keeps the blocks of the regions whose reads it would save most on. */
export class Tac implements SsdPolicy {
  private readonly heap: IndexHeap;
  private readonly regions: Temperatures;
  private epoch = 0;

  constructor(
    private readonly context: PolicyContext,
    regionPages = REGION_PAGES,
  ) {
    this.heap = new IndexHeap(context.entries);
    this.regions = new Temperatures(
      Math.max(MIN_REGIONS, Math.ceil(context.capacity)),
      regionPages * Math.ceil(LEAST_PAGE_BYTES / context.blockBytes),
    );
  }

  hit(entry: number, access: Access, inRam: boolean): void {
    this.miss(this.context.keys[entry], access, inRam);
  }

  /** Equation 1. Only the first block of a request pays a seek. */
  miss(key: number, access: Access, inRam: boolean): void {
    if (access.cause !== 'read' || inRam) return;
    const { backingReadMs, backingMsPerByte, ssdReadMs } = access.costs;
    const seekMs = access.sequential ? 0 : backingReadMs;
    const savedMs = (seekMs - ssdReadMs) / access.blocks + backingMsPerByte * this.context.blockBytes;
    this.epoch += 1 / (this.context.capacity * CAPACITIES_PER_EPOCH);
    this.regions.warm(key, Math.max(savedMs, LEAST_SAVING_MS), this.epoch);
  }

  admit(access: Access, full: boolean): boolean {
    if (!full) return true;
    this.refreshColdest();
    return this.regions.levelOf(access.key) > this.heap.lowestPriority() + SMOOTHING;
  }

  insert(entry: number): void {
    this.heap.set(entry, this.regions.levelOf(this.context.keys[entry]));
  }

  evict(): number {
    this.refreshColdest();
    return this.heap.pop();
  }

  remove(entry: number): void {
    this.heap.remove(entry);
  }

  /** The heap holds temperatures as of insertion, and only its top is brought up to date (section 3.3). */
  private refreshColdest(): void {
    for (let update = 0; update < LAZY_UPDATES; update++) {
      const entry = this.heap.lowest();
      if (entry < 0) return;
      this.insert(entry);
      if (this.heap.lowest() === entry) return;
    }
  }
}
