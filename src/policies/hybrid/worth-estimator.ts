import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { onHugePages } from '../../base/memory/huge-pages.js';
import { Random } from '../../base/random.js';
import type { Access, PolicyContext } from '../policy.js';
import { EntrySampler } from '../shared/entry-sampler.js';
import { ExtentStatistics } from './extent-statistics.js';
import { GhostTable } from './ghost-table.js';
import {
  afterUse,
  DIRTY,
  gapOf,
  IN_BULK_PHASE,
  PREFETCHED,
  preloaded,
  priorityOf,
  UNSEEN,
  useOf,
  withPriority,
} from './history.js';
import { SavingModel } from './saving-model.js';

/** For each block that the SSD holds uncompressed. */
const GHOSTS_PER_SLOT = 0.72;
const MIN_GHOSTS = 4096;
/** Time runs by misses, so that a busy hot set ages nothing else. A hit or a scan counts for this much of one. */
const HIT_TIME = 1 / 8;
/** A cache larger than this learns from a sample of its requests, though never from less than the share below. */
const FULL_TRAINING_BLOCKS = 2 ** 17;
const LEAST_TRAINING_SHARE = 1 / 8;
/** A rewrite saves a write in a sorted sweep, which costs this much of a seek. */
const SEEKS_PER_REWRITE = 0.1;
/** A dirty block that waits is written back in a denser sweep. */
const DIRTY_PREMIUM_SEEKS = 0.01;
/** By hinted priority, from none to the lowest. What is learnt about an object multiplies these. */
const PRIORITY_WEIGHTS = [1, 4, 1.4, 1.2, 1, 0.8, 0.25];
const LOW_QUANTILE = 0.15;
const QUANTILE_STEP = 0.02;
/** In a bulk phase, such as a backup, under this share of the last few dozen requests is for a known block. */
const BULK_PHASE_REUSE_SHARE = 0.03;
const REUSE_SMOOTHING = 1 / 32;
const NOMINAL_SEEK_MS = 10;

/** Remembers how blocks have been used, cached or not, and says what each is worth having. */
export class WorthEstimator {
  /** By entry; zero for one that the policy does not hold. */
  readonly histories: Int32Array;
  readonly sampler: EntrySampler;
  readonly model: SavingModel;
  readonly extentBlocks: number;
  /** The worth that a small share of the cached blocks falls below. */
  lowQuantileWorthMs = 1;
  /** Whether blocks can come in without displacing others. */
  hasRoom = true;
  private readonly ghosts: GhostTable;
  private readonly statistics: ExtentStatistics;
  private readonly seekMs = new Float64Array(MAX_VOLUMES).fill(NOMINAL_SEEK_MS);
  private readonly random = new Random(3);
  private readonly trainingShare: number;
  private turnovers = 0;
  private drawsDue = 0;
  private reuseShare = 1;
  private isBulkPhase = false;

  constructor(private readonly context: PolicyContext) {
    this.histories = onHugePages(new Int32Array(context.entries));
    this.sampler = new EntrySampler(context);
    this.ghosts = new GhostTable(Math.max(MIN_GHOSTS, context.capacity * GHOSTS_PER_SLOT));
    this.statistics = new ExtentStatistics(context);
    this.model = new SavingModel(this.statistics);
    this.extentBlocks = this.statistics.extents.runBlocks;
    this.trainingShare = Math.min(1, Math.max(LEAST_TRAINING_SHARE, FULL_TRAINING_BLOCKS / context.capacity));
  }

  /** Milliseconds of the volume's time that a block saves per turnover. */
  worthMs(key: number, history: number): number {
    const seeks = this.model.worth(key, history) + (history & DIRTY ? DIRTY_PREMIUM_SEEKS : 0);
    return seeks * this.seekMs[volumeIdOf(key)] * PRIORITY_WEIGHTS[priorityOf(history)];
  }

  /** For the room of an average block, so that one that compresses well is worth more. */
  entryWorthMs(entry: number): number {
    const { context } = this;
    return this.worthMs(context.keys[entry], this.historyOf(entry)) / (context.roomOf?.(entry) ?? 1);
  }

  /** What a block that is not cached would be worth if this access brought it in. */
  offeredWorthMs(key: number, access: Access): number {
    return this.worthMs(key, this.historyOnInsert(this.ghosts.historyOf(key), access));
  }

  /**
   * Learns from a request, at one of its blocks, before that block's history changes.
   * `isFree`: the request would not have gone to the volume even without the SSD.
   */
  train(key: number, entry: number, access: Access, isFree: boolean): void {
    this.seekMs[volumeIdOf(key)] = access.costs.backingReadMs;
    const history = entry >= 0 ? this.historyOf(entry) : this.ghosts.historyOf(key);
    this.reuseShare += ((history === 0 ? 0 : 1) - this.reuseShare) * REUSE_SMOOTHING;
    this.isBulkPhase = this.reuseShare < BULK_PHASE_REUSE_SHARE && !this.hasRoom;
    this.passTime(entry >= 0 || access.sequential || this.isBulkPhase ? HIT_TIME : 1);
    if (!isFree && this.random.chance(this.trainingShare)) this.learnFromUse(key, history, entry >= 0, access);
    if (!access.sequential) this.statistics.note(key, access);
  }

  used(entry: number, access: Access): void {
    this.histories[entry] = afterUse(this.histories[entry], access, this.statistics.tick, this.isBulkPhase);
  }

  missed(key: number, access: Access): void {
    const { tick } = this.statistics;
    this.ghosts.put(key, afterUse(this.ghosts.take(key), access, tick, this.isBulkPhase), tick);
  }

  inserted(entry: number, access: Access): void {
    this.sampler.added(entry);
    // Recovery brings in the whole cache, so it must not look anything up.
    const known = access.cause === 'recovery' ? 0 : this.ghosts.take(this.context.keys[entry]);
    this.histories[entry] = this.historyOnInsert(known, access);
  }

  removed(entry: number, remember: boolean): void {
    const history = this.histories[entry] & ~PREFETCHED;
    if (remember && useOf(history) !== UNSEEN) this.ghosts.put(this.context.keys[entry], history, this.statistics.tick);
    this.histories[entry] = 0;
    this.sampler.removed();
  }

  private historyOf(entry: number): number {
    return this.histories[entry] | (this.context.isDirty?.(entry) ? DIRTY : 0);
  }

  private historyOnInsert(history: number, access: Access): number {
    const { tick } = this.statistics;
    if (access.cause === 'prefetch') return withPriority(history | PREFETCHED, access);
    if (access.cause === 'recovery' || access.cause === 'warm') return withPriority(preloaded(tick), access);
    return history === 0 ? afterUse(0, access, tick, this.isBulkPhase) : history;
  }

  private learnFromUse(key: number, history: number, isCached: boolean, access: Access): void {
    if (this.isLeftOutOfTraining(history)) return;
    const isRead = access.cause === 'read';
    if (!isRead && !(history & DIRTY)) return;
    if (history === 0 && this.statistics.extents.find(key) < 0) return;
    const { backingReadMs, backingMsPerByte } = access.costs;
    const transfer = (access.blocks * this.context.blockBytes * backingMsPerByte) / backingReadMs;
    const seeks = access.sequential ? 0 : isRead ? 1 : SEEKS_PER_REWRITE;
    const blocks = isCached
      ? this.sampler.size
      : history === 0
        ? this.trackedExtentBlocks()
        : this.ghosts.capacityBlocks;
    this.model.learnUsed(key, history, blocks / this.context.capacity, seeks + transfer);
  }

  /** While a backup or a bulk load has the volume to itself, it means nothing that the older blocks are not read. */
  private isLeftOutOfTraining(history: number): boolean {
    return this.isBulkPhase && useOf(history) !== UNSEEN && gapOf(history) !== IN_BULK_PHASE;
  }

  private passTime(misses: number): void {
    this.turnovers += misses / this.context.capacity;
    this.drawsDue += misses * this.trainingShare;
    if (this.drawsDue < 1) return;
    this.drawsDue--;
    this.statistics.setTime(this.turnovers);
    this.drawCached();
    this.drawGhost();
    this.drawUnseen();
  }

  private drawCached(): void {
    const entry = this.sampler.draw();
    if (entry < 0) return;
    const history = this.historyOf(entry);
    const { keys, capacity } = this.context;
    if (!this.isLeftOutOfTraining(history)) this.model.learnIdle(keys[entry], history, this.sampler.size / capacity);
    const isBelow = this.entryWorthMs(entry) < this.lowQuantileWorthMs ? 1 : 0;
    this.lowQuantileWorthMs *= 1 + QUANTILE_STEP * (LOW_QUANTILE - isBelow);
  }

  private drawGhost(): void {
    const key = this.ghosts.draw(this.random);
    if (key < 0) return;
    const history = this.ghosts.historyOf(key);
    if (!this.isLeftOutOfTraining(history))
      this.model.learnIdle(key, history, this.ghosts.capacityBlocks / this.context.capacity);
  }

  private drawUnseen(): void {
    const { extents } = this.statistics;
    if (extents.size === 0) return;
    const key = extents.firstKey(this.random.below(extents.size)) + this.random.below(extents.runBlocks);
    if (this.context.find(key) >= 0 || this.ghosts.historyOf(key) !== 0) return;
    this.model.learnIdle(key, 0, this.trackedExtentBlocks() / this.context.capacity);
  }

  private trackedExtentBlocks(): number {
    return this.statistics.extents.size * this.extentBlocks;
  }
}
