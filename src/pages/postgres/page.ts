/** PostgreSQL writes pages in its machine's byte order. A big-endian page shows as one of an unknown version. */
const LAYOUT_VERSION = 4;
const HEADER_BYTES = 24;
const LINE_POINTER_BYTES = 4;

export const ITEM_NORMAL = 1;

/** The header that every page of every relation begins with. */
export interface PageHeader {
  readonly lsn: bigint;
  readonly checksum: number;
  /** The line pointers end at `lower`, and the items lie from `upper` to `special`. */
  readonly lower: number;
  readonly upper: number;
  /** Where an index keeps data of its own. A heap page has none. */
  readonly special: number;
  readonly items: number;
}

export interface LinePointer {
  readonly offset: number;
  readonly length: number;
  /** Unused, normal, redirected (2) or dead (3). */
  readonly state: number;
}

export function uint16At(page: Uint8Array, offset: number): number {
  return page[offset] | (page[offset + 1] << 8);
}

export function uint32At(page: Uint8Array, offset: number): number {
  return uint16At(page, offset) + uint16At(page, offset + 2) * 0x10000;
}

/** Nothing for a page that is new, of another size or version, or not PostgreSQL's. */
export function readPageHeader(page: Uint8Array): PageHeader | undefined {
  if (page.length < HEADER_BYTES || page.length % 256 !== 0) return undefined;
  if (uint16At(page, 18) !== page.length + LAYOUT_VERSION) return undefined;
  const [lower, upper, special] = [uint16At(page, 12), uint16At(page, 14), uint16At(page, 16)];
  if (lower < HEADER_BYTES || lower > upper || upper > special || special > page.length) return undefined;
  return {
    lsn: (BigInt(uint32At(page, 0)) << 32n) | BigInt(uint32At(page, 4)),
    checksum: uint16At(page, 8),
    lower,
    upper,
    special,
    items: Math.floor((lower - HEADER_BYTES) / LINE_POINTER_BYTES),
  };
}

/** `item` counts from 0, one less than in a `ctid`. */
export function linePointer(page: Uint8Array, item: number): LinePointer {
  const at = HEADER_BYTES + item * LINE_POINTER_BYTES;
  const [low, high] = [uint16At(page, at), uint16At(page, at + 2)];
  return { offset: low & 0x7fff, state: (low >>> 15) | ((high & 1) << 1), length: high >>> 1 };
}
