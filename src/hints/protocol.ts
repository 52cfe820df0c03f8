import type { PageChecksum, PageFormat } from '../pages/page-map.js';
import type { Kind, WriteType } from '../policies/hint.js';
import type { Priority } from './priorities.js';

/** One request is kept small, so that parsing it never holds up the daemon's clients. */
export const MOST_RANGES_PER_UPDATE = 4096;
export const MOST_HINTS_PER_UPDATE = 512;

/** Sources with this prefix lie beneath all others. */
export const AGENT_SOURCE_PREFIX = 'agent:';

export interface HintRange {
  readonly offset_bytes: number;
  readonly length_bytes: number;
  /** Where the range begins in the hint's `pages.space`. A range without it holds no pages. */
  readonly space_offset_bytes?: number;
}

/** The database pages that a hint's ranges hold. */
export interface HintPages {
  /** Hints of one source that have the same space share one numbering of pages. */
  readonly space: string;
  readonly format: PageFormat;
  readonly page_bytes: number;
  readonly checksum: PageChecksum;
  /** For a PostgreSQL index: the space that its entries point into. */
  readonly heap?: string;
  /** For InnoDB: the id on each page. */
  readonly tablespace_id?: number;
  /** Why the pages cannot be understood, if they cannot. */
  readonly unreadable?: string;
}

/** What some byte ranges of a volume hold. */
export interface RangeHint {
  /** A hint replaces the one with the same id from the same source. */
  readonly id: string;
  readonly volume: string;
  readonly ranges: readonly HintRange[];
  /** The name that statistics are kept under. */
  readonly object?: string;
  /** For an index or TOAST: the table that it belongs to. */
  readonly table?: string;
  /** For a partition, its indexes and its TOAST: the partitioned table. */
  readonly partition_of?: string;
  /** The file, for rules to match. */
  readonly path?: string;
  readonly kind?: Kind;
  readonly priority?: Priority;
  readonly write_type?: WriteType;
  readonly pages?: HintPages;
  /** The hint expires this long after it was last sent. */
  readonly ttl_ms?: number;
}

/** Applied in this order: `clear`, `remove`, `put`. */
export interface HintUpdate {
  readonly source: string;
  /** Drops every hint of the source. */
  readonly clear?: boolean;
  readonly remove?: readonly string[];
  readonly put?: readonly RangeHint[];
  /** Drops every hint of the source if no further update comes within this time. */
  readonly lease_ms?: number;
  /** With this update, all of the source's hints were true so long ago. */
  readonly age_ms?: number;
}

export interface HintReceipt {
  /** Changes when the daemon has lost the source's hints, by a restart or an ended lease: send them all again. */
  readonly epoch: string;
  /** The ids of the hints that did not fit in the table. */
  readonly refused: readonly string[];
  /** Absent from a daemon that is too old for `pages`, `space_offset_bytes` and `age_ms`, and refuses them. */
  readonly takes_pages?: boolean;
}

/** A part of a file whose page seems damaged. The agent has it written out, and sends the hints of the file afresh. */
export interface RecheckRequest {
  readonly id: number;
  readonly file: string;
  readonly volume: string;
  readonly offset_bytes: number;
  readonly length_bytes: number;
}

/** Counted since the daemon started. */
export interface Usage {
  read_hits: number;
  read_misses: number;
  read_bytes: number;
  writes: number;
  written_bytes: number;
  /** Time that requests waited for the volume. Background cleaning is not in it. */
  hdd_seconds: number;
}

export interface ObjectReport extends Usage {
  readonly name: string;
  readonly kind: Kind;
  readonly table: string | null;
  readonly priority: Priority;
  readonly size_bytes: number;
  /** Null unless the query asks for it. */
  readonly cached_bytes: number | null;
  /** The room that those bytes take on the SSD. */
  readonly stored_bytes: number | null;
  /** The part of `cached_bytes` that is blocks of zeroes, which take no room. */
  readonly zero_bytes?: number | null;
  /** Why its pages, or some of them, are not read ahead by meaning or checked. Null if they are, or it has none. */
  readonly unreadable: string | null;
}

export const OBJECT_ORDERS = ['hdd', 'requests', 'size', 'name'] as const;

export interface ObjectQuery {
  /** Only the tables that match this pattern, with their indexes, TOAST and partitions. */
  readonly table?: string;
  readonly sort?: (typeof OBJECT_ORDERS)[number];
  readonly limit?: number;
  /** Also finds how much of each is cached, which takes a look at every block. */
  readonly cached?: boolean;
}

export interface ObjectsReport {
  readonly objects: readonly ObjectReport[];
  /** How many there are before `limit`. */
  readonly total_objects: number;
  /** Requests by kind. Those that no hint covered are under `unknown`. */
  readonly kinds: Readonly<Record<Kind, Usage>>;
}

/** A table with its indexes, TOAST and partitions. */
export interface TableReport {
  readonly name: string;
  readonly size_bytes: number;
  readonly cached_bytes: number;
}

export interface PinsReport {
  readonly pins: readonly TableReport[];
  readonly limit_bytes: number;
}
