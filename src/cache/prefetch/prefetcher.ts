import { MIB } from '../../base/units.js';
import { NO_PAGES, type PageMap, type PagePosition } from '../../pages/page-map.js';
import type { SsdPolicy } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';
import type { Fetcher } from '../fill/fetcher.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockTable } from '../table/block-table.js';
import type { InFlightBuffer } from '../volume/in-flight.js';
import type { Subrequest } from '../volume/request.js';
import type { KeyRange, Volume } from '../volume/volume.js';
import { ActivePredictions } from './active-predictions.js';
import { InnodbLeafScans } from './innodb-leaves.js';
import { historyBytes, MissHistory } from './miss-history.js';
import { CachedPages } from './page-access.js';
import { PostgresIndexScans } from './postgres-index.js';
import type { PageAccess, Prediction, Predictor } from './predictor.js';
import { PREFETCHED_BLOCKS_BYTES, PrefetchedBlocks } from './prefetched-blocks.js';
import { RECENT_LEAVES_BYTES } from './recent-leaves.js';
import { PrefetchScheduler } from './scheduler.js';
import { type CountersBySource, READ_AHEAD_SOURCES, type ReadAheadSource } from './sources.js';
import { alongStream, aroundMiss } from './widen-miss.js';

/** A scan's read goes in requests of this size, all sent at once. It bounds a hit's wait while one is put in RAM. */
export const SCAN_REQUEST_BYTES = 16 * MIB;

export interface PrefetchOptions {
  readonly pages?: PageMap;
  /** Predictors beside the engine's own. */
  readonly morePredictors?: (pages: PageAccess) => Predictor[];
}

export function prefetcherMemoryBytes(cacheBlocks: number): number {
  return PREFETCHED_BLOCKS_BYTES + RECENT_LEAVES_BYTES + historyBytes(cacheBlocks);
}

/**
 * Reads what no client has asked for yet. Two sources widen a client's own miss, and the predictors name reads that are
 * then made in batches. All of it is fetched and kept just as a miss is, so no guess can change what a client reads.
 */
export class Prefetcher {
  private pages: PageMap;
  private readonly prefetched: PrefetchedBlocks;
  private readonly scheduler: PrefetchScheduler;
  private readonly predictions: ActivePredictions;
  /** By the name that an alarm would give each. One that throws is removed. */
  private readonly predictors = new Map<string, Predictor>();
  /** The read that `noteRead` has just seen, if the predictors should see its content. */
  private watched: Subrequest | undefined;
  /** The same read, if it was predicted. Its neighbours are then not what comes next, and would push out what does. */
  private expected: Subrequest | undefined;

  constructor(
    private readonly context: EngineContext,
    volumes: readonly Volume[],
    table: BlockTable,
    private readonly ram: RamTier,
    ssd: SsdTier,
    private readonly policy: Pick<SsdPolicy, 'fetchAround'>,
    private readonly fetcher: Fetcher,
    { pages = NO_PAGES, morePredictors }: PrefetchOptions,
  ) {
    this.pages = pages;
    this.prefetched = new PrefetchedBlocks(context, volumes, ram, fetcher, ssd.slots);
    this.scheduler = new PrefetchScheduler(context, volumes, fetcher, this.prefetched, () => this.isOn);
    const onFault = (source: ReadAheadSource, error: unknown): void => this.disable(source, error);
    this.predictions = new ActivePredictions(ram.frames, this.scheduler, this.prefetched, onFault);
    // Prefetched batches wait in the RAM tier.
    if (ram.frames === 0) return;
    const access = new CachedPages(context, table, ram, ssd, this.scheduler);
    this.predictors.set('index', new PostgresIndexScans(access));
    this.predictors.set('leaves', new InnodbLeafScans(access));
    this.predictors.set('history', new MissHistory(ssd.slots));
    for (const [index, more] of (morePredictors?.(access) ?? []).entries()) this.predictors.set(`extra ${index}`, more);
  }

  private get isOn(): boolean {
    return this.context.settings.readAhead && this.fetcher.mayPrefetch;
  }

  /**
   * Sees each read once the cache has been searched. If a batch is about to fetch a miss that it predicted, the client
   * should wait for the promise: a read of its own would undo the batch's order.
   */
  noteRead(subrequest: Subrequest, isHit: boolean): Promise<void> | undefined {
    // A short path uses one subrequest for many reads.
    this.watched = this.expected = undefined;
    const wasPrefetched = this.prefetched.claim(subrequest, isHit);
    if (!this.isOn) return undefined;
    if (subrequest.hint.kind === 'index') this.watched = subrequest;
    if (subrequest.sequential) return undefined;
    const isPlainHit = isHit && !wasPrefetched;
    const isExpected = isPlainHit ? this.predictions.matchHit(subrequest) : this.predictions.matchMiss(subrequest);
    if (isExpected) this.expected = subrequest;
    if (isPlainHit && !isExpected) return undefined;
    const position = this.positionOf(subrequest);
    if (position && !isExpected) this.watched = subrequest;
    this.predict(subrequest, (predictor) => predictor.onMiss?.(subrequest, position, isExpected));
    const fetched = isHit ? undefined : this.scheduler.queueOf(subrequest.volume).waitFor(subrequest.key, isExpected);
    return fetched?.then(() => void this.prefetched.claim(subrequest, false));
  }

  wantsContent(subrequest: Subrequest): boolean {
    return this.watched === subrequest;
  }

  noteContent(subrequest: Subrequest, data: Uint8Array): void {
    const position = this.positionOf(subrequest);
    if (position) this.predict(subrequest, (predictor) => predictor.onContent?.(position, data));
  }

  /** Starts a client's read of the backing disk, from `key` to `endKey` at least. The caller releases the buffer. */
  fetchMiss(subrequest: Subrequest, key: number, endKey: number, mayWiden: boolean): InFlightBuffer {
    const { volume } = subrequest;
    const isWidened = mayWiden && this.isOn && this.expected !== subrequest;
    const [first, end] = isWidened ? this.widen(subrequest, key, endKey) : [key, endKey];
    for (const budget of this.prefetched.budgetsOf(volume.id)) budget.noteMiss();
    const { tasks, blockBytes } = this.context;
    const stepBlocks = SCAN_REQUEST_BYTES / blockBytes;
    const buffer = this.fetcher.fetch(subrequest, first, Math.min(end, first + stepBlocks));
    for (let next = first + stepBlocks; next < end; next += stepBlocks) {
      void tasks.run(() => this.fetcher.prefetch(volume, next, Math.min(end, next + stepBlocks)));
    }
    this.scheduler.queueOf(volume).noteClientMiss(buffer.filled as Promise<void>);
    return buffer;
  }

  tick(): void {
    this.prefetched.reviewOldest();
  }

  countersOf(volume: Volume): CountersBySource {
    const countersOf = (source: ReadAheadSource): object => ({ ...this.prefetched.budget(volume, source).counters });
    return Object.fromEntries(READ_AHEAD_SOURCES.map((source) => [source, countersOf(source)])) as CountersBySource;
  }

  private widen(subrequest: Subrequest, key: number, endKey: number): KeyRange {
    const { blockBytes } = this.context;
    const { volume } = subrequest;
    const source = subrequest.sequential ? 'stream' : 'around';
    if (this.prefetched.budget(volume, source).requests === 0) return [key, endKey];
    const [from, to] = subrequest.sequential
      ? alongStream(subrequest, key, endKey, blockBytes, this.ram.frames)
      : aroundMiss(subrequest, key, endKey, blockBytes, this.policy);
    const inside = [Math.max(from, volume.firstKey), Math.min(to, volume.endKey)] as const;
    const [first, end] = this.fetcher.trimCachedEnds(volume, ...inside, key, endKey);
    this.prefetched.add(volume, source, first, key);
    this.prefetched.add(volume, source, endKey, end);
    return [first, end];
  }

  private positionOf({ volume, offsetBytes }: Subrequest): PagePosition | undefined {
    try {
      const position = this.pages.at(volume.id, offsetBytes);
      return position?.space.unreadable === undefined ? position : undefined;
    } catch (error) {
      this.pages = NO_PAGES;
      this.context.disabled.add("The prefetcher's map of database pages", error);
      return undefined;
    }
  }

  /** Every predictor sees the read, and the first prediction is followed. */
  private predict(subrequest: Subrequest, ask: (predictor: Predictor) => Prediction | undefined): void {
    let first: Prediction | undefined;
    for (const [name, predictor] of this.predictors) {
      try {
        const prediction = ask(predictor);
        first ??= prediction;
      } catch (error) {
        this.disable(name, error);
      }
    }
    if (first) this.predictions.start(first, subrequest);
  }

  private disable(name: string, error: unknown): void {
    this.predictors.delete(name);
    this.context.disabled.add(`The prefetcher's "${name}" source`, error);
  }
}
