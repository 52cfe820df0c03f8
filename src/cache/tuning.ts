import { KIB, MIB } from '../base/units.js';

/** How often unflushed work is made durable and the cleaner looks for something to do. */
export const TICK_MS = 1000;

/** Large requests are served in pieces of at most this size. */
export const PIECE_BYTES = MIB;
export const PIECES_AT_ONCE = 4;
/** Admissions are skipped while this much is already on its way to the SSD. */
export const ADMISSION_BACKLOG_BYTES = 16 * MIB;

/** The share of slots kept free of the policy, so that a write finds one without waiting for an eviction's sync. */
const RESERVE_SHARE = 1 / 64;
const SMALL_CACHE_RESERVE_BYTES = 4 * MIB;

/** A stream is sequential once it has run this far, in at least this many requests. */
export const SEQUENTIAL_BYTES = 512 * KIB;
export const SEQUENTIAL_REQUESTS = 4;
/** Larger than a database page, so the kernel has merged it or is reading ahead. */
export const BULK_REQUEST_BYTES = 32 * KIB;
/** A request of at least the kernel's default read-ahead belongs to a sequential stream whose head is this near. */
export const STRAGGLER_BYTES = 128 * KIB;
export const STREAM_DISORDER_BYTES = 8 * MIB;
export const STREAMS_PER_VOLUME = 16;
export const MAX_FETCH_BYTES = 2 * MIB;
/** The share of a volume's time that a scan spends on its data, though other traffic takes the head away each time. */
export const SCAN_EFFICIENCY = 0.7;
/** This bounds a miss's wait behind a scan. */
export const MAX_SCAN_BYTES_PER_SPINDLE = 8 * MIB;
/** A scan's read goes in requests of this size, all sent at once. It bounds a hit's wait while one is put in RAM. */
export const SCAN_REQUEST_BYTES = 16 * MIB;

/** How far a log's tail is kept out of the journal, and so what a crash costs: at most this share of the cache. */
export const LOG_AHEAD_BYTES = 256 * KIB;
export const LOG_AHEAD_SHARE = 1 / 64;

/** Work that nobody waits for takes about this share of a slow volume. */
export const SHARE_OF_SLOW_VOLUME = 0.02;

/** Dirty blocks are counted, chosen and cleaned by windows of this size. */
export const WINDOW_BYTES = 4 * MIB;
/** A sweep starts when this share of the cache is dirty data that the policy has given up. */
export const SWEEP_AT_LEAVING_SHARE = 0.08;
/** A sweep takes the densest windows, until it has this share of the blocks that it is for. */
export const SWEEP_COVERAGE = 0.9;
/** As shares of the dirty limit: where cleaning starts, and where writers begin to wait for it. */
export const SWEEP_AT_LIMIT_SHARE = 0.75;
export const THROTTLE_AT_LIMIT_SHARE = 0.9;
/** A batch is sized to keep a volume busy about this long, which bounds a client's wait behind it. */
export const BATCH_TARGET_MS = 120;
export const BATCH_BYTES = 8 * MIB;
/** A volume without requests for this long is cleaned completely. */
export const IDLE_MS = 60_000;

/** The mapping of a cache of up to 2 GiB is loaded before it serves. That of a larger one follows. */
export const SEGMENTS_BEFORE_SERVING = 32;
export const LOAD_RETRY_MS = 10_000;

export function reserveSlots(slots: number, blockBytes: number): number {
  return Math.ceil(Math.max(slots * RESERVE_SHARE, Math.min(slots / 8, SMALL_CACHE_RESERVE_BYTES / blockBytes)));
}
