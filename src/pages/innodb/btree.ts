import { type PageHeader, readPageHeader, TRAILER_BYTES, uint16At, uint32At, uint64At } from './page.js';

const INDEX_TYPE = 17855;
/** MariaDB's root of a table that an instant ALTER has changed. In MySQL the number is that of a dictionary's blob. */
const INSTANT_ROOT_TYPE = 18;

const HEAP_TOP = 40;
const HEAP_RECORDS = 42;
const FREE_LIST = 44;
const RECORDS = 54;
const LEVEL = 64;
const INDEX_ID = 66;
const COMPACT = 0x8000;
const MAX_LEVEL = 50;
const CHILD_BYTES = 4;

/** Where the two marker records lie and the others begin, and the least that precedes a record's data. */
const COMPACT_LAYOUT = { infimum: 99, supremum: 112, heap: 120, headerBytes: 5 };
const REDUNDANT_LAYOUT = { infimum: 101, supremum: 116, heap: 125, headerBytes: 6 };

export interface IndexPage extends PageHeader {
  readonly indexId: bigint;
  /** 0 for a leaf. */
  readonly level: number;
  readonly records: number;
}

export interface NodePointer {
  /** No key in the child sorts before it. A view into the page, in the columns' stored form. */
  readonly key: Uint8Array;
  readonly child: number;
}

function isCompact(page: Uint8Array): boolean {
  return (uint16At(page, HEAP_RECORDS) & COMPACT) !== 0;
}

function layoutOf(page: Uint8Array): typeof COMPACT_LAYOUT {
  return isCompact(page) ? COMPACT_LAYOUT : REDUNDANT_LAYOUT;
}

/** Records are named by their origin, where the data begins. 0 ends a list. */
function recordAfter(page: Uint8Array, origin: number): number {
  const link = uint16At(page, origin - 2);
  return isCompact(page) && link !== 0 ? (origin + link) % page.length : link;
}

/** The list from `first`, or nothing if it strays from the heap or runs in a circle. */
function recordsFrom(page: Uint8Array, first: number, end: number): number[] | undefined {
  const { heap, headerBytes } = layoutOf(page);
  const heapTop = uint16At(page, HEAP_TOP);
  const origins: number[] = [];
  for (let origin = first; origin !== end; origin = recordAfter(page, origin)) {
    if (origin < heap + headerBytes || origin >= heapTop || origins.length * headerBytes > heapTop) return undefined;
    origins.push(origin);
  }
  return origins;
}

/** Nothing unless it is a B-tree's page in clear: the body of an encrypted or compressed one fails these checks. */
export function readIndexPage(page: Uint8Array): IndexPage | undefined {
  const header = readPageHeader(page);
  if (header?.type !== INDEX_TYPE && header?.type !== INSTANT_ROOT_TYPE) return undefined;
  const { heap, headerBytes, infimum } = layoutOf(page);
  const [heapTop, level, records] = [uint16At(page, HEAP_TOP), uint16At(page, LEVEL), uint16At(page, RECORDS)];
  if (heapTop > page.length - TRAILER_BYTES || heap + records * headerBytes > heapTop) return undefined;
  // The infimum is the heap's record number 0.
  const heapNumber = uint16At(page, infimum - headerBytes + 1) >>> 3;
  if (level > MAX_LEVEL || heapNumber !== 0 || recordAfter(page, infimum) === 0) return undefined;
  return { ...header, indexId: uint64At(page, INDEX_ID), level, records };
}

/** From the least record's data to the end of the heap, since only the table's definition tells where its key ends. */
export function leastRecord(page: Uint8Array): Uint8Array | undefined {
  if (!readIndexPage(page)?.records) return undefined;
  return page.subarray(recordAfter(page, layoutOf(page).infimum), uint16At(page, HEAP_TOP));
}

/** A redundant record lists where each of its fields ends, backwards from its header. */
function redundantEnd(page: Uint8Array, origin: number): number {
  const fields = (uint16At(page, origin - 4) >>> 1) & 0x3ff;
  const list = origin - REDUNDANT_LAYOUT.headerBytes;
  const hasShortOffsets = (page[origin - 3] & 1) !== 0;
  return origin + (hasShortOffsets ? page[list - fields] & 0x7f : uint16At(page, list - 2 * fields) & 0x3fff);
}

/**
 * A compact record does not say where it ends, but the next in the heap begins there, and the node pointers of one
 * index nearly all have headers as long as the first's.
 */
function compactEnds(page: Uint8Array, origins: readonly number[]): (origin: number) => number {
  const freed = recordsFrom(page, uint16At(page, FREE_LIST), 0) ?? [];
  const inHeap = [...origins, ...freed].sort((one, other) => one - other);
  const headerBytes = inHeap[0] - COMPACT_LAYOUT.heap;
  const starts = new Map(inHeap.slice(1).map((origin, index) => [inHeap[index], origin - headerBytes]));
  return (origin) => starts.get(origin) ?? uint16At(page, HEAP_TOP);
}

/**
 * The children of a page above the leaves, in key order. They are read without the table's definition, so a key of
 * varying length may give a wrong child: one that took the place of a longer key, or lies before one with a NULL or a
 * column of over 127 bytes.
 */
export function readNodePointers(page: Uint8Array): NodePointer[] {
  if (!readIndexPage(page)?.level) return [];
  const { infimum, supremum } = layoutOf(page);
  const origins = recordsFrom(page, recordAfter(page, infimum), supremum) ?? [];
  const endOf = isCompact(page) ? compactEnds(page, origins) : (origin: number) => redundantEnd(page, origin);
  return origins.flatMap((origin) => {
    const keyEnd = endOf(origin) - CHILD_BYTES;
    const isInside = keyEnd >= origin && keyEnd + CHILD_BYTES <= page.length;
    return isInside ? [{ key: page.subarray(origin, keyEnd), child: uint32At(page, keyEnd) }] : [];
  });
}
