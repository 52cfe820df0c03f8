import { HEADER_BYTES, pageNumberAt, readPageHeader, TRAILER_BYTES, uint32At, uint64At } from './page.js';

/** Where a tablespace lists its first segments. A B-tree has two: one for its leaves, and one for the rest. */
export const INODE_PAGE = 2;
const INODE_TYPE = 3;
const FIRST_INODE = HEADER_BYTES + 12;
const MAGIC_OFFSET = 60;
const MAGIC = 97937874;
const FRAGMENTS_OFFSET = 64;

/** The first page of each segment on an inode page. The root of every B-tree listed there is among them. */
export function readSegmentHeads(page: Uint8Array): number[] {
  if (readPageHeader(page)?.type !== INODE_TYPE) return [];
  const extentPages = Math.max(64, 2 ** 20 / page.length);
  const inodeBytes = FRAGMENTS_OFFSET + (extentPages / 2) * 4;
  const heads: number[] = [];
  for (let inode = FIRST_INODE; inode + inodeBytes <= page.length - TRAILER_BYTES; inode += inodeBytes) {
    const isUsed = uint64At(page, inode) !== 0n && uint32At(page, inode + MAGIC_OFFSET) === MAGIC;
    const head = isUsed ? pageNumberAt(page, inode + FRAGMENTS_OFFSET) : undefined;
    if (head !== undefined) heads.push(head);
  }
  return heads;
}
