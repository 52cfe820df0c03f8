/** 'dirty_limit': in write-back, writes still wait for the disk. */
export type Improvement = 'write_back' | 'more_ssd' | 'dirty_limit' | 'nothing';

export interface SizeEstimate {
  /** As a multiple of the present SSD. */
  readonly scale: number;
  readonly cache_bytes: number;
  readonly read_hit_ratio: number;
  /** The simulated cache is still filling, so the hit ratio may turn out higher. */
  readonly lower_bound: boolean;
  /** Of `miss_wait_ms`. It is negative for a smaller SSD. */
  readonly saved_wait_ms: number;
}

/** What the cache saves, what requests still wait for, and what would help most. */
export interface BenefitReport {
  /** Of all backing disks since the start: as it was, and as estimated for no cache. */
  readonly disk_busy_ms: number;
  readonly uncached_disk_ms: number;
  /** The recent time that the waits cover. Each wait is a sum over requests, so it may be longer. */
  readonly window_ms: number;
  readonly miss_wait_ms: number;
  readonly write_wait_ms: number;
  readonly cache_wait_ms: number;
  /** At most. */
  readonly write_back_saved_wait_ms: number;
  /** Null until enough reads have been sampled. */
  readonly sizes: readonly SizeEstimate[] | null;
  /** Null until it is known. */
  readonly helps_most: Improvement | null;
}

export interface WearReport {
  readonly lifetime_written_bytes: number;
  readonly drive_bytes: number;
  /** Over the last day. Null in the first hour. */
  readonly bytes_per_day: number | null;
  readonly drive_writes_per_day: number | null;
}
