import type { Access, PolicyContext, SsdPolicy } from './policy.js';
import { EntrySampler } from './shared/entry-sampler.js';
import {
  ALL_HINT_TYPES,
  DISTANCE_BUCKETS,
  type HintSetStatistics,
  hintSetOf,
  project,
  purestHintTypes,
  staticPriority,
  TopHintSets,
} from './shared/hint-sets.js';
import { Outqueue } from './shared/outqueue.js';

/** The paper's k and t. */
const TRACKED_SETS = 100;
const SELECTED_TYPES = 3;
/** The window, the outqueue and the width of a distance bucket, as multiples of the cache's size. */
const WINDOW_CAPACITIES = 2;
const OUTQUEUE_CAPACITIES = 5;
const BUCKET_CAPACITIES = 0.5;
const MIN_WINDOW_BLOCKS = 1024;
const VICTIM_SAMPLES = 32;

/** Liu's CLIC: learns, window by window, how soon a read follows each set of hints, and caches by that. */
export class Clic implements SsdPolicy {
  private readonly sampler: EntrySampler;
  private readonly outqueue: Outqueue;
  /** The hints and the sequence number of each block's latest request. */
  private readonly hintSets: Float64Array;
  private readonly requestedAt: Float64Array;
  private windowStart = 0;
  /** Step 1 of chapter 5 and step 2 of the window before run side by side. They are one while all sets fit. */
  private sample = new TopHintSets(TRACKED_SETS, ALL_HINT_TYPES);
  private selected = this.sample;
  /** From the last window: each set's priority by distance bucket, and the types that name the sets. */
  private curves = new Map<number, Float64Array>();
  private curveTypes = ALL_HINT_TYPES;
  private now = 0;

  constructor(private readonly context: PolicyContext) {
    this.sampler = new EntrySampler(context);
    this.outqueue = new Outqueue(context, OUTQUEUE_CAPACITIES);
    this.hintSets = this.outqueue.column(Float64Array);
    this.requestedAt = this.outqueue.column(Float64Array);
  }

  hit(entry: number, access: Access): void {
    this.request(entry, access);
  }

  miss(key: number, access: Access): void {
    this.request(this.outqueue.track(key), access);
  }

  admit(access: Access, full: boolean): boolean {
    if (!full) return true;
    const victim = this.sampleVictim();
    return victim < 0 || this.priority(hintSetOf(access), 0) > this.priorityOf(victim);
  }

  insert(entry: number): void {
    this.outqueue.restore(entry);
    this.sampler.added(entry);
  }

  evict(): number {
    const victim = this.sampleVictim();
    if (victim < 0) return victim;
    this.outqueue.retire(victim);
    this.sampler.removed();
    return victim;
  }

  remove(): void {
    this.sampler.removed();
  }

  /** A set's priority in each distance bucket. CLIC's does not change with distance. */
  protected curve(statistics: HintSetStatistics): Float64Array {
    return new Float64Array(DISTANCE_BUCKETS).fill(staticPriority(statistics));
  }

  private request(row: number, access: Access): void {
    this.now++;
    const hintSet = hintSetOf(access);
    this.count(this.sample, row, hintSet, access);
    if (this.selected !== this.sample) this.count(this.selected, row, hintSet, access);
    this.hintSets[row] = hintSet;
    this.requestedAt[row] = this.now;
    const windowBlocks = Math.max(MIN_WINDOW_BLOCKS, this.context.capacity * WINDOW_CAPACITIES);
    if (this.now - this.windowStart >= windowBlocks) this.endWindow();
  }

  private count(top: TopHintSets, row: number, hintSet: number, access: Access): void {
    top.countRequest(hintSet);
    if (this.requestedAt[row] === 0) return;
    const distance = this.now - this.requestedAt[row];
    top.countRereference(this.hintSets[row], access.cause === 'read', distance, this.bucketOf(distance));
  }

  private endWindow(): void {
    const { sample, selected } = this;
    this.windowStart = this.now;
    this.curves = new Map([...selected.sets].map(([set, statistics]) => [set, this.curve(statistics)]));
    this.curveTypes = selected.types;
    this.sample = new TopHintSets(TRACKED_SETS, ALL_HINT_TYPES);
    this.selected = sample.overflowed
      ? new TopHintSets(TRACKED_SETS, purestHintTypes(sample.sets, SELECTED_TYPES))
      : this.sample;
  }

  /** The lowest priority, and the oldest request among equals. */
  private sampleVictim(): number {
    let victim = this.sampler.draw();
    if (victim < 0) return victim;
    let lowest = this.priorityOf(victim);
    for (let sample = 1; sample < VICTIM_SAMPLES; sample++) {
      const entry = this.sampler.draw();
      const priority = this.priorityOf(entry);
      if (priority > lowest || (priority === lowest && this.requestedAt[entry] >= this.requestedAt[victim])) continue;
      victim = entry;
      lowest = priority;
    }
    return victim;
  }

  private priorityOf(entry: number): number {
    const requestedAt = this.requestedAt[entry];
    return requestedAt === 0 ? 0 : this.priority(this.hintSets[entry], this.now - requestedAt);
  }

  private priority(hintSet: number, distance: number): number {
    return this.curves.get(project(hintSet, this.curveTypes))?.[this.bucketOf(distance)] ?? 0;
  }

  private bucketOf(distance: number): number {
    return Math.min(DISTANCE_BUCKETS - 1, Math.floor(distance / (this.context.capacity * BUCKET_CAPACITIES)));
  }
}
