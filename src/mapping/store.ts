/** The layout of a cache device, fixed when it is formatted. */
export interface Geometry {
  /** A power of two from 4 KiB to 64 KiB. */
  readonly blockBytes: number;
  /** How many blocks the cache device holds uncompressed. */
  readonly slots: number;
  /** Where the first slot starts. The journal's ring takes what the header leaves of the room before it. */
  readonly dataOffsetBytes: number;
  /** Only tests set this, so that a few records span several of the ring's sectors. */
  readonly ringSectorBytes?: number;
}

/** Journal records that the store keeps together. */
export interface JournalBatch {
  /** Where the batch ends in the journal. Sequences rise for the life of the cache. */
  readonly sequence: number;
  /** The slots that the journal names up to here were synced before this batch was written. It ends some batch. */
  readonly trustedSequence: number;
  readonly records: Uint8Array;
}

/** Stored for as long as the ring and its copy may hold records that the store lacks: from a start to a clean stop. */
export interface OpenRun {
  /** Seeds the checksums, so that what an earlier run left is never taken for this run's. */
  readonly salt: number;
  /** The store's `pageCacheId` during the run. */
  readonly pageCacheId: string;
  /** Whether a record may be durable in the ring alone. */
  readonly usesRing: boolean;
  /** The volumes whose dirty blocks such a record may concern. */
  readonly dirtyVolumeIds: readonly number[];
  /** Set by a replay that has used up the evidence for it. */
  readonly isCopyDamaged?: boolean;
}

/**
 * The mapping's home in `state_dir`: a transactional store, and a file for an unsynced copy of the newest records.
 * Everything rejects with an `IoError` or a `UserError`, and reading does if anything is missing or damaged.
 */
export interface MappingStore {
  /** How many segments `segmentOf` spreads the keys over. */
  readonly segments: number;
  readonly copyBytes: number;
  /** While this stays the same, unsynced writes to the copy cannot have been lost. */
  readonly pageCacheId: string;
  /** Where the stored journal ends, and what the last `save` said of the run. */
  readState(): { sequence: number; run: OpenRun | undefined };
  /** Undefined if the file is missing, cut short or unreadable. */
  readCopy(): Promise<Uint8Array | undefined>;
  /** Only after a `save` with a new run. Once this resolves, the bytes survive the death of the process. */
  writeCopy(offsetBytes: number, bytes: Uint8Array): Promise<void>;
  /** The batches that no batch calls trusted, in order. The newest is always one. */
  readTail(): Promise<JournalBatch[]>;
  /** Appends batches, or replaces those of the tail that have their sequences, atomically and durably. */
  save(batches: readonly JournalBatch[], run: OpenRun | undefined): Promise<void>;
  /** A segment's entries as `Columns` encodes them, if this run has not changed it yet. The caller owns the bytes. */
  readSegment(index: number): Promise<Uint8Array>;
}
