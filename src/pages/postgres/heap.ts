import { ITEM_NORMAL, linePointer, readPageHeader } from './page.js';

export interface HeapPage {
  /** Row versions that take room, visible or not. */
  readonly tuples: number;
  /** Between the line pointers and the tuples. */
  readonly freeBytes: number;
}

export function readHeapPage(page: Uint8Array): HeapPage | undefined {
  const header = readPageHeader(page);
  if (header?.special !== page.length) return undefined;
  let tuples = 0;
  for (let item = 0; item < header.items; item++) if (linePointer(page, item).state === ITEM_NORMAL) tuples++;
  return { tuples, freeBytes: header.upper - header.lower };
}
