const LEAF_EXTENTS = 256;

/** Sorted extents that do not overlap. `ends` are exclusive. */
interface Leaf<Owner> {
  readonly starts: number[];
  readonly ends: number[];
  readonly owners: Owner[];
}

/** The last position whose value is at most `value`, or -1. */
function lastAtMost(sorted: readonly number[], value: number): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

function insertAt<Owner>(leaf: Leaf<Owner>, position: number, start: number, end: number, owner: Owner): void {
  leaf.starts.splice(position, 0, start);
  leaf.ends.splice(position, 0, end);
  leaf.owners.splice(position, 0, owner);
}

function cutOut<Owner>(leaf: Leaf<Owner>, position: number, count: number): Leaf<Owner> {
  return {
    starts: leaf.starts.splice(position, count),
    ends: leaf.ends.splice(position, count),
    owners: leaf.owners.splice(position, count),
  };
}

function eraseInLeaf<Owner>(leaf: Leaf<Owner>, start: number, end: number, only?: Owner): void {
  const { starts, ends, owners } = leaf;
  for (let position = lastAtMost(starts, end - 1); position >= 0 && ends[position] > start; position--) {
    if (only !== undefined && owners[position] !== only) continue;
    if (ends[position] > end) insertAt(leaf, position + 1, end, ends[position], owners[position]);
    if (starts[position] < start) ends[position] = start;
    else cutOut(leaf, position, 1);
  }
}

/**
 * Maps ranges of integers to owners, in a sorted list of short sorted leaves. A look-up is two binary searches and
 * allocates nothing; a change moves the contents of one leaf, however many extents there are.
 */
export class ExtentMap<Owner> {
  private readonly leaves: Leaf<Owner>[] = [];
  /** The first start in each leaf. No leaf is empty. */
  private readonly firsts: number[] = [];

  find(offset: number): Owner | undefined {
    const index = lastAtMost(this.firsts, offset);
    if (index < 0) return undefined;
    const leaf = this.leaves[index];
    const position = lastAtMost(leaf.starts, offset);
    return offset < leaf.ends[position] ? leaf.owners[position] : undefined;
  }

  /** Takes the range from whoever had it. */
  set(start: number, end: number, owner: Owner): void {
    this.erase(start, end);
    if (this.leaves.length === 0) this.leaves.push({ starts: [], ends: [], owners: [] });
    const index = Math.max(0, lastAtMost(this.firsts, start));
    const leaf = this.leaves[index];
    insertAt(leaf, lastAtMost(leaf.starts, start) + 1, start, end, owner);
    this.settle(index);
  }

  /** With `only`, parts that have passed to another owner stay. */
  erase(start: number, end: number, only?: Owner): void {
    const first = Math.max(0, lastAtMost(this.firsts, start));
    for (let index = lastAtMost(this.firsts, end - 1); index >= first; index--) {
      eraseInLeaf(this.leaves[index], start, end, only);
      this.settle(index);
    }
  }

  /** Splits, merges or drops a leaf that changed. Earlier leaves keep their places. */
  private settle(index: number): void {
    const leaf = this.leaves[index];
    const count = leaf.starts.length;
    const next = this.leaves[index + 1];
    this.firsts[index] = leaf.starts[0] ?? 0;
    if (count === 0) {
      this.drop(index);
    } else if (count > LEAF_EXTENTS) {
      const upper = cutOut(leaf, count >>> 1, count);
      this.leaves.splice(index + 1, 0, upper);
      this.firsts.splice(index + 1, 0, upper.starts[0]);
    } else if (next && count + next.starts.length < LEAF_EXTENTS / 2) {
      leaf.starts.push(...next.starts);
      leaf.ends.push(...next.ends);
      leaf.owners.push(...next.owners);
      this.drop(index + 1);
    }
  }

  private drop(index: number): void {
    this.leaves.splice(index, 1);
    this.firsts.splice(index, 1);
  }
}
