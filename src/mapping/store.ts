/** The shape of a cache, fixed when it is formatted. */
export interface Geometry {
  /** A power of two from 4 KiB to 64 KiB. */
  readonly blockBytes: number;
  /** How many blocks the cache device holds uncompressed. */
  readonly slots: number;
  /** Where the first slot starts on the cache device. */
  readonly dataOffsetBytes: number;
}

/** Mapping changes that are stored together or not at all. */
export interface Batch {
  /** Counts up from 1 without gaps, for the life of the cache. */
  readonly sequence: number;
  /** The data of the batches up to this one was durable when this one was written. */
  readonly trustedSequence: number;
  readonly records: Uint8Array;
}

/**
 * Where the mapping lives. After a power cut it holds a prefix of the appended batches: at least those synced.
 * Reading rejects with a `UserError` if anything is missing or damaged.
 */
export interface MappingStore {
  /** How many segments `segmentOf` spreads the keys over. */
  readonly segments: number;
  /** The batches that no batch calls trusted, in order. The newest is always one. */
  readTail(): Promise<Batch[]>;
  /** Atomically and durably replaces the records of batches in the tail, and appends `seal`. */
  resolveTail(rewritten: readonly Batch[], seal: Batch): Promise<void>;
  /** A segment's entries, before any batch after the seal has changed it, as `Columns` encodes them. The caller owns the bytes. */
  readSegment(index: number): Promise<Uint8Array>;
  /** Once this resolves, the batch survives the death of the process. If it fails, nothing was stored. */
  append(batch: Batch): Promise<void>;
  /** Makes the finished appends durable. */
  sync(): Promise<void>;
}
