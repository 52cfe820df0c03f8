/** Counts since the engine opened. Hits and misses count requests: a read misses if it waits for the backing disk. */
export class VolumeCounters {
  ramHits = 0;
  ssdHits = 0;
  readMisses = 0;
  writes = 0;
  flushes = 0;
  admittedBlocks = 0;
  evictedBlocks = 0;
  /** Read or written without being admitted to the SSD. */
  bypassedBlocks = 0;
  prefetchedBlocks = 0;
  cleanedBlocks = 0;
  /** Blocks that were read without an error and were not what had been stored. */
  checksumErrors = 0;
  /** The time that writers were held back by the dirty limit. */
  throttledMs = 0;
}
