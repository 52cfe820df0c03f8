/** The shape of a cache, fixed when it is formatted. */
export interface Geometry {
  /** A power of two from 4 KiB to 64 KiB. */
  readonly blockBytes: number;
  /** How many blocks the cache device holds. The mapping has as many entries. */
  readonly slots: number;
  /** Where slot 0 starts on the cache device. */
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

/** Receives a stored mapping: every non-empty checkpoint segment, then the journal's batches in order. */
export interface MappingVisitor {
  /** `bytes` is valid only during the call. */
  segment(index: number, bytes: Uint8Array): void;
  batch(batch: Batch): void;
}

/** Where the mapping lives. After a power cut it holds a prefix of the appended batches: at least those synced. */
export interface MappingStore {
  /** Rejects with a `UserError` if anything is missing or damaged. The newest batch is always visited. */
  load(visitor: MappingVisitor): Promise<void>;
  /** Once this resolves, the batch survives the death of the process. If it fails, nothing was stored. */
  append(batch: Batch): Promise<void>;
  /** Makes the finished appends durable. */
  sync(): Promise<void>;
  /** Atomically and durably replaces the records of stored batches, and appends `seal`. */
  resolveTail(rewritten: readonly Batch[], seal: Batch): Promise<void>;
}
