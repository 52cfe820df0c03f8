import { LOWEST_PRIORITY } from '../hint.js';
import type { Access } from '../policy.js';

/*
 * All that is remembered of a block, in 31 bits. From the lowest:
 *
 *   16  the tick of its last use     4  what that use was     3  its reads, fading     3  the gap before that use
 *    1  written before that use      1  fetched around a miss, and not used since     3  its hinted priority
 *
 * Zero is a block of which nothing is known. Ticks wrap after 256 turnovers of the cache, for which few blocks stay unused.
 */
const TICK_MASK = 0xffff;
const USE_SHIFT = 16;
const READS_SHIFT = 20;
const GAP_SHIFT = 23;
const WRITTEN_SHIFT = 26;
const PRIORITY_SHIFT = 28;
export const PREFETCHED = 1 << 27;
/** Never stored, since blocks are cleaned without notice: the sign bit is set while a dirty block's worth is estimated. */
export const DIRTY = 1 << 31;

/** A turnover is as many misses as the cache has blocks. */
export const TICKS_PER_TURNOVER = 256;
/** Reads closer together than this are one burst, and count once. */
const BURST_TICKS = 2;
const READS_HALF_LIFE_TICKS = 8 * TICKS_PER_TURNOVER;
export const MAX_READS = 7;
export const GAPS = 8;
/** In place of a gap: first used while hardly anything was being used again. */
export const IN_BULK_PHASE = GAPS - 1;

/** Reads and writes each come in this many sizes: 1, 2, up to 4, up to 16, and more blocks. */
const SIZES = 5;
export const UNSEEN = 0;
const FIRST_READ = 1;
const FIRST_WRITE = FIRST_READ + SIZES;
/** A page that the database is dropping will be read next, and one that it checkpoints may not be (Li's hints). */
const REPLACEMENT_WRITE = FIRST_WRITE + SIZES;
const CHECKPOINT_WRITE = REPLACEMENT_WRITE + 1;
/** Found in the cache at the start, or loaded by `warm`. */
const PRELOADED = CHECKPOINT_WRITE + 1;
export const USES = PRELOADED + 1;

/** The fields that tell how a block's chance of being read changes with its age. */
export const PROFILES = 1 << (WRITTEN_SHIFT + 1 - USE_SHIFT);

export function profileOf(history: number): number {
  return (history >> USE_SHIFT) & (PROFILES - 1);
}

export function useOf(history: number): number {
  return (history >> USE_SHIFT) & 15;
}

export function readsOf(history: number): number {
  return (history >> READS_SHIFT) & MAX_READS;
}

export function gapOf(history: number): number {
  return (history >> GAP_SHIFT) & (GAPS - 1);
}

/** 1 or 0. */
export function writtenBefore(history: number): number {
  return (history >> WRITTEN_SHIFT) & 1;
}

export function priorityOf(history: number): number {
  return (history >> PRIORITY_SHIFT) & 7;
}

export function ageOf(history: number, tick: number): number {
  return (tick - history) & TICK_MASK;
}

function isWrite(use: number): boolean {
  return use >= FIRST_WRITE && use < PRELOADED;
}

/** Last written by a request of more than four blocks. */
export function isBulkWrite(history: number): boolean {
  return useOf(history) >= FIRST_WRITE + 3 && useOf(history) < REPLACEMENT_WRITE;
}

/** Coarser than the use: unseen, read, bulk read, write, bulk write or preloaded. */
export const USE_CLASSES = 6;
export const CLASS_OF_USE = Uint8Array.of(0, 1, 1, 1, 1, 2, 3, 3, 3, 3, 4, 3, 3, 5);

export function withPriority(history: number, { hint }: Access): number {
  const priority = hint.priority <= LOWEST_PRIORITY ? hint.priority : 0;
  return (history & ((1 << PRIORITY_SHIFT) - 1)) | (priority << PRIORITY_SHIFT);
}

export function preloaded(tick: number): number {
  return (tick & TICK_MASK) | (PRELOADED << USE_SHIFT);
}

function sizeOf({ blocks, sequential }: Access): number {
  if (sequential || blocks > 16) return 4;
  return blocks > 4 ? 3 : Math.min(blocks - 1, 2);
}

function useBy(access: Access): number {
  const size = sizeOf(access);
  if (access.cause !== 'write') return FIRST_READ + size;
  const { writeType } = access.hint;
  if (writeType === 'unknown' || size > 2) return FIRST_WRITE + size;
  return writeType === 'recoverability' ? CHECKPOINT_WRITE : REPLACEMENT_WRITE;
}

/** The history after a client's read or write. */
export function afterUse(history: number, access: Access, tick: number, isBulkPhase: boolean): number {
  const writes = access.cause === 'write';
  const lastUse = useOf(history);
  const age = ageOf(history, tick);
  const isBurst = lastUse !== UNSEEN && age < BURST_TICKS && writes === isWrite(lastUse);
  let reads = readsOf(history);
  let gap = lastUse === UNSEEN && isBulkPhase ? IN_BULK_PHASE : gapOf(history);
  if (lastUse !== UNSEEN && !isBurst) {
    reads = Math.round(reads * Math.exp((-Math.LN2 * age) / READS_HALF_LIFE_TICKS));
    gap = Math.min(IN_BULK_PHASE - 1, 1 + ((32 - Math.clz32(age)) >> 1));
  }
  if (!writes && !isBurst) reads = Math.min(MAX_READS, reads + 1);
  const use = useBy(access);
  const written = isWrite(lastUse) ? 1 : writtenBefore(history);
  const fields = (use << USE_SHIFT) | (reads << READS_SHIFT) | (gap << GAP_SHIFT) | (written << WRITTEN_SHIFT);
  return withPriority((tick & TICK_MASK) | fields, access);
}
