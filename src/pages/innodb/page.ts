export const HEADER_BYTES = 38;
export const TRAILER_BYTES = 8;
const PAGE_SIZES = [4096, 8192, 16384, 32768, 65536];
const NO_PAGE = 0xffffffff;

/** The header that every page of MariaDB's and MySQL's InnoDB begins with. It is in clear on an encrypted page too. */
export interface PageHeader {
  readonly page: number;
  /** On a B-tree page, its neighbours on the same level in key order. */
  readonly previous: number | undefined;
  readonly next: number | undefined;
  readonly lsn: bigint;
  readonly type: number;
  readonly tablespaceId: number;
}

export function uint16At(page: Uint8Array, offset: number): number {
  return (page[offset] << 8) | page[offset + 1];
}

export function uint32At(page: Uint8Array, offset: number): number {
  return uint16At(page, offset) * 0x10000 + uint16At(page, offset + 2);
}

export function uint64At(page: Uint8Array, offset: number): bigint {
  return (BigInt(uint32At(page, offset)) << 32n) | BigInt(uint32At(page, offset + 4));
}

export function pageNumberAt(page: Uint8Array, offset: number): number | undefined {
  const number = uint32At(page, offset);
  return number === NO_PAGE ? undefined : number;
}

/** Any bytes of a page's size pass for a header: compare `page` with where they were found. */
export function readPageHeader(page: Uint8Array): PageHeader | undefined {
  if (!PAGE_SIZES.includes(page.length)) return undefined;
  return {
    page: uint32At(page, 4),
    previous: pageNumberAt(page, 8),
    next: pageNumberAt(page, 12),
    lsn: uint64At(page, 16),
    type: uint16At(page, 24),
    tablespaceId: uint32At(page, 34),
  };
}
