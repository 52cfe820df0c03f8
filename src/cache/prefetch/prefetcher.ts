import { NO_PAGES, type PageMap, type PagePosition } from '../../pages/page-map.js';
import type { Ends, Fetcher } from '../fill/fetcher.js';
import type { EngineOptions } from '../options.js';
import type { Uses } from '../parts.js';
import { SCAN_REQUEST_BYTES } from '../tuning.js';
import type { Transit } from '../volume/in-flight.js';
import type { Piece } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import { Followers } from './active-predictions.js';
import { InnodbLeafScans } from './innodb-leaves.js';
import { History, historyBytes } from './miss-history.js';
import { CachedPages } from './page-access.js';
import { PostgresIndexScans } from './postgres-index.js';
import type { Prediction, Predictor } from './predictor.js';
import { LEDGER_BYTES, Ledger } from './prefetched-blocks.js';
import { DIGEST_BYTES } from './recent-leaves.js';
import { Proposals } from './scheduler.js';
import { type CountersBySource, READ_AHEAD_SOURCES } from './sources.js';
import { alongStream, aroundMiss } from './widen-miss.js';

type ReadAheadParts = Uses<
  'clock' | 'log' | 'tasks' | 'settings' | 'blockBytes' | 'volumes' | 'table' | 'ram' | 'ssd' | 'residency'
>;

export function readAheadMemoryBytes(cacheBlocks: number): number {
  return LEDGER_BYTES + DIGEST_BYTES + historyBytes(cacheBlocks);
}

/**
 * All reading of what no client has asked for yet. Two sources widen a client's own miss, and the others find trails,
 * which are read in batches. Whatever they propose is fetched and kept as a miss is, so none can change what is read.
 */
export class ReadAhead {
  private readonly pages: PageMap;
  private readonly ledger: Ledger;
  private readonly proposals: Proposals;
  private readonly followers: Followers;
  private readonly scouts: readonly Predictor[];
  /** The read that `noteRead` has just seen, if the scouts should see its content. */
  private studied: Piece | undefined;
  /** The same, if it is a step of a trail. Its neighbours are not what comes next, and would push out what does. */
  private expected: Piece | undefined;

  constructor(
    private readonly parts: ReadAheadParts,
    private readonly fetcher: Fetcher,
    { geometry, pages = NO_PAGES, morePredictors }: Pick<EngineOptions, 'geometry' | 'pages' | 'morePredictors'>,
  ) {
    this.pages = pages;
    this.ledger = new Ledger(parts, geometry.slots, fetcher);
    this.proposals = new Proposals(parts, fetcher, this.ledger, () => this.isOn);
    this.followers = new Followers(parts, this.proposals, this.ledger);
    const access = new CachedPages(parts, this.proposals);
    const scouts = [new PostgresIndexScans(access), new InnodbLeafScans(access), new History(geometry.slots)];
    // Batches wait in the RAM tier.
    this.scouts = parts.ram.frames > 0 ? [...scouts, ...(morePredictors?.(access) ?? [])] : [];
  }

  private get isOn(): boolean {
    return this.parts.settings.readAhead && this.fetcher.mayFetchUnasked;
  }

  /**
   * Hears of each read once the cache has been searched. If a batch is about to fetch a miss for the client whose
   * trail it is, the client should wait for that: reading by itself, it would undo the batch's order.
   */
  noteRead(piece: Piece, isHit: boolean): Promise<void> | undefined {
    const wasReadAhead = this.ledger.claim(piece, isHit);
    if (!this.isOn) return undefined;
    if (piece.hint.kind === 'index') this.studied = piece;
    if (piece.sequential) return undefined;
    const isPlainHit = isHit && !wasReadAhead;
    const isExpected = isPlainHit ? this.followers.followHit(piece) : this.followers.follow(piece);
    if (isExpected) this.expected = piece;
    if (isPlainHit && !isExpected) return undefined;
    const position = this.positionOf(piece);
    if (position && !isExpected) this.studied = piece;
    this.ask(piece, (scout) => scout.missed?.(piece, position, isExpected));
    const turn = isHit ? undefined : this.proposals.queueOf(piece.volume).turnOf(piece.key, isExpected);
    return turn?.then(() => void this.ledger.claim(piece, false));
  }

  wantsContent(piece: Piece): boolean {
    return this.studied === piece;
  }

  noteContent(piece: Piece, data: Uint8Array): void {
    const position = this.positionOf(piece);
    if (position) this.ask(piece, (scout) => scout.saw?.(position, data));
  }

  /** Starts a client's read of the volume, from `key` to `endKey` at least. The caller releases the transit. */
  fetchMiss(piece: Piece, key: number, endKey: number, mayWiden: boolean): Transit {
    const { volume } = piece;
    const [first, end] =
      mayWiden && this.isOn && this.expected !== piece ? this.widen(piece, key, endKey) : [key, endKey];
    for (const account of this.ledger.accountsOf(volume.id)) account.missed();
    const { tasks, blockBytes } = this.parts;
    const stepBlocks = SCAN_REQUEST_BYTES / blockBytes;
    const transit = this.fetcher.fetch(piece, first, Math.min(end, first + stepBlocks));
    for (let next = first + stepBlocks; next < end; next += stepBlocks) {
      void tasks.run(() => this.fetcher.fetchAhead(volume, next, Math.min(end, next + stepBlocks)));
    }
    this.proposals.queueOf(volume).yieldTo(transit.arrival as Promise<void>);
    return transit;
  }

  tick(): void {
    this.ledger.settle();
  }

  countersOf(volume: Volume): CountersBySource {
    const counters = READ_AHEAD_SOURCES.map((source) => [source, { ...this.ledger.account(volume, source).counters }]);
    return Object.fromEntries(counters);
  }

  private widen(piece: Piece, key: number, endKey: number): Ends {
    const { blockBytes, ram, residency } = this.parts;
    const { volume } = piece;
    const source = piece.sequential ? 'stream' : 'around';
    if (this.ledger.account(volume, source).requests === 0) return [key, endKey];
    const [from, to] = piece.sequential
      ? alongStream(piece, key, endKey, blockBytes, ram.frames)
      : aroundMiss(piece, key, endKey, blockBytes, residency.policy);
    const inside = [Math.max(from, volume.firstKey), Math.min(to, volume.endKey)] as const;
    const [first, end] = this.fetcher.withoutUnwantedEnds(volume, ...inside, key, endKey);
    this.ledger.enter(volume, source, first, key);
    this.ledger.enter(volume, source, endKey, end);
    return [first, end];
  }

  private positionOf({ volume, offsetBytes }: Piece): PagePosition | undefined {
    const position = this.pages.at(volume.id, offsetBytes);
    return position?.space.unreadable === undefined ? position : undefined;
  }

  /** Every scout hears of the read, and the first with a trail is followed. */
  private ask(piece: Piece, find: (scout: Predictor) => Prediction | undefined): void {
    let first: Prediction | undefined;
    for (const scout of this.scouts) {
      const trail = find(scout);
      first ??= trail;
    }
    if (first) this.followers.start(first, piece);
  }
}
