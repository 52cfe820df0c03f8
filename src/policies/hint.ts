export const KINDS = [
  'unknown',
  'table',
  'index',
  'toast',
  'catalogue',
  'temporary',
  'wal',
  'redo',
  'binlog',
  'doublewrite',
  'undo',
] as const;
export type Kind = (typeof KINDS)[number];

/** Why the database writes a page (Li's write hints). */
export const WRITE_TYPES = ['unknown', 'synchronous', 'replacement', 'recoverability'] as const;
export type WriteType = (typeof WRITE_TYPES)[number];

/** Numbered priorities run from 1 (kept longest) to LOWEST_PRIORITY. */
export const LOWEST_PRIORITY = 6;
/** The policy decides alone. */
export const NO_PRIORITY = 0;
/** Writes are absorbed, and leave once clean. Reads are not admitted. */
export const WRITE_BUFFER = 7;
/** Not admitted; what is cached already stays. */
export const DO_NOT_CACHE = 8;
/** Not admitted; what is cached already leaves when it is touched. */
export const EVICT_NOW = 9;
/** Always admitted and never evicted, up to the pin limit. */
export const PINNED = 10;

/** What is known of a byte range. Hints steer placement, never what a read returns. */
export interface Hint {
  /** A small number that stands for a table, index or file; 0 when unknown. */
  readonly objectId: number;
  readonly kind: Kind;
  readonly priority: number;
  readonly writeType: WriteType;
}

export const NO_HINT: Hint = { objectId: 0, kind: 'unknown', priority: NO_PRIORITY, writeType: 'unknown' };

/** Called once per request, on the hit path. */
export type HintLookup = (volumeId: number, offsetBytes: number) => Hint;
