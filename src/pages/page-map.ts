/**
 * `postgres-heap` is the main fork of a table, TOAST table or materialised view, and `postgres-btree` that of a B-tree.
 * `postgres-other` has only PostgreSQL's common page header: other forks, other indexes, and what is not known yet.
 */
export const PAGE_FORMATS = ['postgres-heap', 'postgres-btree', 'postgres-other', 'innodb'] as const;
export type PageFormat = (typeof PAGE_FORMATS)[number];

/** `crc32` is InnoDB's pair of header and trailer sums, and `full_crc32` MariaDB's one sum of the whole page. */
export const PAGE_CHECKSUMS = ['none', 'postgres', 'crc32', 'full_crc32'] as const;
export type PageChecksum = (typeof PAGE_CHECKSUMS)[number];

export interface VolumeRange {
  readonly volumeId: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** A part of a file that is contiguous on a volume. It may begin and end in the middle of a page. */
export interface PageExtent extends VolumeRange {
  readonly file: string;
  /** Where it begins in its space: the page's number times `pageBytes`, plus the offset in that page. */
  readonly spaceOffsetBytes: number;
}

/**
 * Pages that are numbered together: a fork of a PostgreSQL relation, with all its segments, or an InnoDB tablespace,
 * with all its files. It stays the same object while it grows or moves, so it can be compared and used as a key.
 * Holes, space that is allocated but unwritten, and doublewrite pages are in no space.
 */
export interface PageSpace {
  /** The name and the id of the table or index. One object may have several spaces. */
  readonly object: string;
  readonly objectId: number;
  readonly format: PageFormat;
  readonly pageBytes: number;
  readonly checksum: PageChecksum;
  /** The id that InnoDB stamps on each page of the tablespace. */
  readonly tablespaceId: number | undefined;
  /** Why the pages cannot be understood, if they cannot: an unknown version or page size, encryption, compression. */
  readonly unreadable: string | undefined;
  readonly sizeBytes: number;
  /** Rises whenever an extent is added, moved or dropped. */
  readonly version: number;
  /**
   * The map lags behind the filesystem: it is known to have been true at this time, by the daemon's clock. So a read
   * was of the page that `at` named if `at` still names it once this has passed the time of the read.
   */
  readonly confirmedMs: number;
  /** For a PostgreSQL index: the heap that its entries point into, if that is on a volume. */
  table(): PageSpace | undefined;
  /** Where a page lies, in the order of its bytes: one range, or more if it straddles extents. None unless all is mapped. */
  locate(page: number): VolumeRange[];
  /** By volume, then by offset. Sorted on each call. Empty once the space is gone. */
  extents(): PageExtent[];
}

export interface PagePosition {
  readonly space: PageSpace;
  readonly file: string;
  /** Counted from the start of the space, as the database does in pointers and checksums. */
  readonly page: number;
  readonly offsetInPageBytes: number;
}

/** Which database page lies where. Like every hint it may be stale or wrong, and must not change what a read returns. */
export interface PageMap {
  /** Costs two binary searches and one small object. */
  at(volumeId: number, offsetBytes: number): PagePosition | undefined;
  spaces(): PageSpace[];
}

export interface SharedPageMap extends PageMap {
  /** What `at` gives, and then the same page in each file that shares the byte with that one, as reflinks do. */
  allAt(volumeId: number, offsetBytes: number): PagePosition[];
}

export const NO_PAGES: PageMap = { at: () => undefined, spaces: () => [] };
