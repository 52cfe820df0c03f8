import type { PagePosition, PageSpace } from '../../pages/page-map.js';
import type { BlockRange } from '../../policies/policy.js';
import type { ReadAheadSource } from './sources.js';

export interface PredictedRead extends BlockRange {
  /** It may belong to other work that ran in between, so it is read only while such steps turn out to be taken. */
  readonly isDoubtful?: boolean;
}

/** The reads that a client is expected to make, in order. It is a guess, and any steps at all are safe. */
export interface Prediction {
  readonly source: ReadAheadSource;
  /** The next few steps, which may be none. Nothing at the end. */
  more(): Promise<readonly PredictedRead[] | undefined>;
}

/** Watches clients' reads for the start of a trail. */
export interface Predictor {
  /** A random read that missed, or would have without read-ahead, or was a step of a trail (`isExpected`). */
  missed?(read: BlockRange, position: PagePosition | undefined, isExpected: boolean): Prediction | undefined;
  /** The content of a read of an index, or of a miss that no trail expected. It is valid during the call only. */
  saw?(position: PagePosition, data: Uint8Array): Prediction | undefined;
}

/** A database's pages, as scouts and trails reach them. */
export interface PageAccess {
  stepsTo(space: PageSpace, page: number): PredictedRead[];
  /** From the cache, or else from the volume at the source's expense. It may be out of date, or not that page at all. */
  peek(source: ReadAheadSource, space: PageSpace, page: number): Promise<Uint8Array | undefined>;
}
