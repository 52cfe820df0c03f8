const LEAF_EXTENTS = 128;
/** A leaf passes its limit by one extent before it is split. */
const LEAF_ROOM = LEAF_EXTENTS + 1;

/** Of `count` sorted values that lie `stride` apart, the last that is at most `value`, or -1. */
function lastAtMost(sorted: Float64Array, count: number, stride: number, value: number): number {
  let low = 0;
  let high = count;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle * stride] <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

/** Sorted extents that do not overlap. */
class Leaf<Owner> {
  /** Start, end, start, end… Off the heap, so that the collector has no million numbers to copy. */
  readonly bounds = new Float64Array(2 * LEAF_ROOM);
  readonly owners: Owner[] = [];

  /** The last extent that starts at or before `offset`, or -1. */
  positionOf(offset: number): number {
    return lastAtMost(this.bounds, this.owners.length, 2, offset);
  }

  insert(position: number, start: number, end: number, owner: Owner): void {
    this.bounds.copyWithin(2 * position + 2, 2 * position, 2 * this.owners.length);
    this.bounds[2 * position] = start;
    this.bounds[2 * position + 1] = end;
    this.owners.splice(position, 0, owner);
  }

  erase(start: number, end: number): void {
    const { bounds, owners } = this;
    for (let position = this.positionOf(end - 1); position >= 0 && bounds[2 * position + 1] > start; position--) {
      const [oldStart, oldEnd] = [bounds[2 * position], bounds[2 * position + 1]];
      if (oldEnd > end) this.insert(position + 1, end, oldEnd, owners[position]);
      if (oldStart < start) {
        bounds[2 * position + 1] = start;
      } else {
        bounds.copyWithin(2 * position, 2 * position + 2, 2 * owners.length);
        owners.splice(position, 1);
      }
    }
  }

  /** Moves the extents from `position` on to the end of another leaf. */
  moveTo(other: Leaf<Owner>, position: number): void {
    other.bounds.set(this.bounds.subarray(2 * position, 2 * this.owners.length), 2 * other.owners.length);
    other.owners.push(...this.owners.splice(position));
  }
}

/**
 * Maps ranges of integers to owners, in a sorted list of short sorted leaves. A look-up is two binary searches and
 * allocates nothing; a change moves the contents of one leaf, however many extents there are.
 */
export class ExtentMap<Owner> {
  private readonly leaves: Leaf<Owner>[] = [];
  /** The first start in each leaf, and room to grow. No leaf is empty. */
  private firsts = new Float64Array(4);

  find(offset: number): Owner | undefined {
    const index = this.indexOf(offset);
    if (index < 0) return undefined;
    const leaf = this.leaves[index];
    const position = leaf.positionOf(offset);
    return offset < leaf.bounds[2 * position + 1] ? leaf.owners[position] : undefined;
  }

  /** The extents that overlap a range, cut to it. */
  extentsIn(start: number, end: number): [start: number, end: number, owner: Owner][] {
    const found: [number, number, Owner][] = [];
    for (let index = Math.max(0, this.indexOf(start)), last = this.indexOf(end - 1); index <= last; index++) {
      const leaf = this.leaves[index];
      for (
        let position = leaf.positionOf(end - 1);
        position >= 0 && leaf.bounds[2 * position + 1] > start;
        position--
      ) {
        const [from, to] = [leaf.bounds[2 * position], leaf.bounds[2 * position + 1]];
        found.push([Math.max(start, from), Math.min(end, to), leaf.owners[position]]);
      }
    }
    return found;
  }

  /** Takes the range from whoever had it. `end` is exclusive. */
  set(start: number, end: number, owner: Owner): void {
    this.erase(start, end);
    if (this.leaves.length === 0) this.add(0, new Leaf());
    const index = Math.max(0, this.indexOf(start));
    const leaf = this.leaves[index];
    leaf.insert(leaf.positionOf(start) + 1, start, end, owner);
    this.rebalance(index);
  }

  erase(start: number, end: number): void {
    const first = Math.max(0, this.indexOf(start));
    for (let index = this.indexOf(end - 1); index >= first; index--) {
      this.leaves[index].erase(start, end);
      this.rebalance(index);
    }
  }

  private indexOf(offset: number): number {
    return lastAtMost(this.firsts, this.leaves.length, 1, offset);
  }

  /** Splits, merges or drops a leaf that changed. Earlier leaves keep their places. */
  private rebalance(index: number): void {
    const leaf = this.leaves[index];
    const count = leaf.owners.length;
    const next = this.leaves[index + 1];
    this.firsts[index] = leaf.bounds[0];
    if (count === 0) {
      this.drop(index);
    } else if (count > LEAF_EXTENTS) {
      const upper = new Leaf<Owner>();
      leaf.moveTo(upper, count >>> 1);
      this.add(index + 1, upper);
    } else if (next && count + next.owners.length < LEAF_EXTENTS / 2) {
      next.moveTo(leaf, 0);
      this.drop(index + 1);
    }
  }

  private add(index: number, leaf: Leaf<Owner>): void {
    if (this.leaves.length === this.firsts.length) {
      const full = this.firsts;
      this.firsts = new Float64Array(2 * full.length);
      this.firsts.set(full);
    }
    this.firsts.copyWithin(index + 1, index, this.leaves.length);
    this.firsts[index] = leaf.bounds[0];
    this.leaves.splice(index, 0, leaf);
  }

  private drop(index: number): void {
    this.firsts.copyWithin(index, index + 1, this.leaves.length);
    this.leaves.splice(index, 1);
  }
}
