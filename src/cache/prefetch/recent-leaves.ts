import type { PageSpace } from '../../pages/page-map.js';
import { readBtreeLeaf } from '../../pages/postgres/btree.js';

const LEAVES = 2048;
const PAIR_BITS = 20;
/** More than a leaf of the largest page size has entries. */
const MAX_ITEMS = 2 ** 13;
/** Leaves wait as copies until a table's page misses, so that a hit on one costs no more than the copy. */
const WAITING = 64;

/** With leaves of 8 KiB that hold 400 entries each. */
export const RECENT_LEAVES_BYTES = LEAVES * 2048 + 4 * 2 ** PAIR_BITS + WAITING * 8192;

export interface Leaf {
  readonly index: PageSpace;
  readonly table: PageSpace;
  readonly previous: number | undefined;
  readonly next: number | undefined;
  /** In key order, without immediate repeats. */
  readonly heapPages: Uint32Array;
}

/** An item of a leaf, and the direction in which a scan goes through it. */
export interface LeafPosition {
  readonly leaf: Leaf;
  readonly item: number;
  readonly direction: 1 | -1;
}

export function leafOf(index: PageSpace, data: Uint8Array): Leaf | undefined {
  const table = index.table();
  const leaf = table && readBtreeLeaf(data);
  if (!leaf) return undefined;
  const heapPages = new Uint32Array(leaf.heapPages.filter((page, item, all) => page !== all[item - 1]));
  return { index, table, previous: leaf.previous, next: leaf.next, heapPages };
}

function pairHash(table: PageSpace, one: number, other: number): number {
  const mixed = Math.imul(Math.min(one, other) ^ (table.objectId << 20), 0x85ebca6b) + Math.max(one, other);
  return Math.imul(mixed, 0x9e3779b1) >>> (32 - PAIR_BITS);
}

/** The B-tree leaves that PostgreSQL has read lately, by the pairs of heap pages that are neighbours in them. */
export class RecentLeaves {
  private readonly leaves: Leaf[] = [];
  private parsed = 0;
  /** A leaf and an item in it. A later pair overwrites an earlier one, and each is checked when it is found. */
  private readonly pairs = new Uint32Array(2 ** PAIR_BITS);
  private readonly waiting: { index: PageSpace; data: Uint8Array }[] = [];
  private added = 0;
  private seen = 0;

  add(index: PageSpace, data: Uint8Array): void {
    const slot = this.added++ % WAITING;
    const old = this.waiting[slot]?.data;
    const copy = old?.length === data.length ? old : new Uint8Array(data.length);
    copy.set(data);
    this.waiting[slot] = { index, data: copy };
  }

  /** Where a scan is that has read the heap page `earlier` and then `page`. */
  find(table: PageSpace, earlier: number, page: number): LeafPosition | undefined {
    if (this.seen < this.added) this.parseWaiting();
    const pair = this.pairs[pairHash(table, earlier, page)];
    const leaf = this.leaves[Math.floor(pair / MAX_ITEMS)];
    if (leaf?.table !== table) return undefined;
    const item = pair % MAX_ITEMS;
    const [one, other] = [leaf.heapPages[item], leaf.heapPages[item + 1]];
    if (one === earlier && other === page) return { leaf, item: item + 1, direction: 1 };
    return one === page && other === earlier ? { leaf, item, direction: -1 } : undefined;
  }

  private parseWaiting(): void {
    for (this.seen = Math.max(this.seen, this.added - WAITING); this.seen < this.added; this.seen++) {
      const { index, data } = this.waiting[this.seen % WAITING];
      const leaf = leafOf(index, data);
      if (!leaf) continue;
      const slot = this.parsed++ % LEAVES;
      this.leaves[slot] = leaf;
      const { table, heapPages } = leaf;
      for (let item = 0; item + 1 < heapPages.length; item++) {
        this.pairs[pairHash(table, heapPages[item], heapPages[item + 1])] = slot * MAX_ITEMS + item;
      }
    }
  }
}
