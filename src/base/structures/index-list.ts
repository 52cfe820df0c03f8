const NONE = -1;
const MAX_LISTS = 255;

/**
 * Doubly linked lists, ordered from oldest to newest, over the indices 0 to `indices` - 1.
 * The lists share their links, so an index is in at most one of them.
 */
export class IndexLists {
  /** Each list is a ring through a sentinel, numbered `indices` + list. */
  private readonly next: Uint32Array;
  private readonly previous: Uint32Array;
  /** The list plus one; zero when in none. */
  private readonly membership: Uint8Array;
  private readonly sizes: Uint32Array;

  constructor(
    private readonly indices: number,
    lists = 1,
  ) {
    if (lists > MAX_LISTS) throw new RangeError(`at most ${MAX_LISTS} lists can share their links`);
    this.next = new Uint32Array(indices + lists);
    this.previous = new Uint32Array(indices + lists);
    this.membership = new Uint8Array(indices);
    this.sizes = new Uint32Array(lists);
    for (let sentinel = indices; sentinel < indices + lists; sentinel++) {
      this.next[sentinel] = sentinel;
      this.previous[sentinel] = sentinel;
    }
  }

  size(list = 0): number {
    return this.sizes[list];
  }

  /** The list that holds an index, or -1. */
  listOf(index: number): number {
    return this.membership[index] - 1;
  }

  /** -1 if the list is empty. */
  oldest(list = 0): number {
    return this.newerThan(this.indices + list);
  }

  /** -1 if the list is empty. */
  newest(list = 0): number {
    const index = this.previous[this.indices + list];
    return index < this.indices ? index : NONE;
  }

  /** The next index in the same list, or -1. */
  newerThan(index: number): number {
    const newer = this.next[index];
    return newer < this.indices ? newer : NONE;
  }

  /** Moves the index out of any list that it is in. */
  pushNewest(index: number, list = 0): void {
    this.remove(index);
    const sentinel = this.indices + list;
    const newest = this.previous[sentinel];
    this.previous[index] = newest;
    this.next[index] = sentinel;
    this.next[newest] = index;
    this.previous[sentinel] = index;
    this.membership[index] = list + 1;
    this.sizes[list]++;
  }

  /** -1 if the list is empty. */
  popOldest(list = 0): number {
    const index = this.oldest(list);
    if (index !== NONE) this.remove(index);
    return index;
  }

  /** Does nothing if the index is in no list. */
  remove(index: number): void {
    const list = this.listOf(index);
    if (list === NONE) return;
    this.next[this.previous[index]] = this.next[index];
    this.previous[this.next[index]] = this.previous[index];
    this.membership[index] = 0;
    this.sizes[list]--;
  }
}
