/** The first two widen a client's own miss, and the others predict its next reads. The names show in status and metrics. */
export const READ_AHEAD_SOURCES = ['stream', 'around', 'index', 'leaves', 'history'] as const;
export type ReadAheadSource = (typeof READ_AHEAD_SOURCES)[number];

/** What is neither used nor wasted was still cached when it was last looked for. */
export interface ReadAheadCounters {
  fetchedBlocks: number;
  usedBlocks: number;
  wastedBlocks: number;
}

export type CountersBySource = Readonly<Record<ReadAheadSource, ReadAheadCounters>>;
