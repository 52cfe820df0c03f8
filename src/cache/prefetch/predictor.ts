import type { PagePosition, PageSpace } from '../../pages/page-map.js';
import type { BlockRange } from '../../policies/policy.js';
import type { ReadAheadSource } from './sources.js';

export interface PredictedRead extends BlockRange {
  /** It may belong to other work that ran in between, so it is prefetched only while such reads keep coming true. */
  readonly isUncertain?: boolean;
}

/** The reads that a client is expected to make, in order. It is only a guess, and a wrong one does no harm. */
export interface Prediction {
  readonly source: ReadAheadSource;
  /** The next few reads, which may be none. Returns nothing at the end. */
  more(): Promise<readonly PredictedRead[] | undefined>;
}

/** Watches clients' reads for a pattern that it can continue. */
export interface Predictor {
  /** Sees a random read that missed, or would have without prefetching, or that was predicted (`isExpected`). */
  onMiss?(read: BlockRange, position: PagePosition | undefined, isExpected: boolean): Prediction | undefined;
  /** Sees the content of a read of an index, or of a miss that was not predicted. It is valid during the call only. */
  onContent?(position: PagePosition, data: Uint8Array): Prediction | undefined;
}

/** How predictors reach a database's pages. */
export interface PageAccess {
  readsOf(space: PageSpace, page: number): PredictedRead[];
  /** Reads from the cache, or else from the disk on the source's budget. It may be out of date, or another page. */
  peek(source: ReadAheadSource, space: PageSpace, page: number): Promise<Uint8Array | undefined>;
}
