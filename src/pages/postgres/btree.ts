import { ITEM_NORMAL, linePointer, readPageHeader, uint16At, uint32At } from './page.js';

const SPECIAL_BYTES = 16;
const LEAF = 1;
const DELETED = 4;
const META = 8;
const HALF_DEAD = 16;
/** Hash and GiST pages have a special space of the same size, and end in a greater number. */
const MAX_CYCLE_ID = 0xff7f;
/** The metapage is no page's sibling. */
const NO_SIBLING = 0;

const TID_BYTES = 6;
const TUPLE_HEADER_BYTES = 8;
/** In a tuple's `t_info`: its TID field holds something else. */
const OTHER_TID = 0x2000;
/** In the item number of such a field: the tuple is a posting list, with this many TIDs. */
const POSTING = 0x2000;
const POSTING_COUNT = 0x0fff;

export interface BtreeLeaf {
  readonly previous: number | undefined;
  readonly next: number | undefined;
  /** The heap page of each entry that a scan would visit, in key order. */
  readonly heapPages: number[];
}

function heapPageAt(page: Uint8Array, tidOffset: number): number {
  return uint16At(page, tidOffset) * 0x10000 + uint16At(page, tidOffset + 2);
}

/** Nothing unless it is a well-formed leaf of a B-tree, of any version since PostgreSQL 8.3. */
export function readBtreeLeaf(page: Uint8Array): BtreeLeaf | undefined {
  const header = readPageHeader(page);
  if (header?.special !== page.length - SPECIAL_BYTES) return undefined;
  const { special, upper, items } = header;
  const flags = uint16At(page, special + 12);
  if ((flags & (LEAF | DELETED | META | HALF_DEAD)) !== LEAF) return undefined;
  if (uint32At(page, special + 8) !== 0 || uint16At(page, special + 14) > MAX_CYCLE_ID) return undefined;
  const [previous, next] = [uint32At(page, special), uint32At(page, special + 4)];

  const heapPages: number[] = [];
  // Every leaf but the last begins with its high key, which points to no row.
  for (let item = next === NO_SIBLING ? 0 : 1; item < items; item++) {
    const { offset, length, state } = linePointer(page, item);
    if (state !== ITEM_NORMAL) continue;
    if (offset < upper || length < TUPLE_HEADER_BYTES || offset + length > special) return undefined;
    if ((uint16At(page, offset + 6) & OTHER_TID) === 0) {
      heapPages.push(heapPageAt(page, offset));
      continue;
    }
    const [listOffset, listWord] = [heapPageAt(page, offset), uint16At(page, offset + 4)];
    const count = listWord & POSTING_COUNT;
    if ((listWord & POSTING) === 0 || listOffset + count * TID_BYTES > length) return undefined;
    // Line pointers that share one list would otherwise multiply the work.
    if ((heapPages.length + count) * TID_BYTES > page.length) return undefined;
    for (let tid = 0; tid < count; tid++) heapPages.push(heapPageAt(page, offset + listOffset + tid * TID_BYTES));
  }
  return {
    previous: previous === NO_SIBLING ? undefined : previous,
    next: next === NO_SIBLING ? undefined : next,
    heapPages,
  };
}
