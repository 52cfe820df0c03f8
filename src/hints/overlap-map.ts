import { ExtentMap } from './extent-map.js';

/** Past this many hints for one range, the oldest is forgotten. */
const MOST_COVERED = 1024;

/**
 * An extent map that remembers the owners which a later one has covered, as when a file is cloned by reflink. They get
 * their ranges back when it is removed.
 */
export class OverlapMap<Owner> {
  private readonly latest = new ExtentMap<Owner>();
  /** Oldest first. It holds only the ranges that have several owners. */
  private readonly covered = new ExtentMap<readonly Owner[]>();
  private readonly none: readonly Owner[] = [];

  find(offset: number): Owner | undefined {
    return this.latest.find(offset);
  }

  coveredAt(offset: number): readonly Owner[] {
    return this.covered.find(offset) ?? this.none;
  }

  /** `replaced` is about to be removed, so it is not remembered. */
  add(start: number, end: number, owner: Owner, replaced?: Owner): void {
    for (const [from, to, earlier] of this.latest.extentsIn(start, end)) {
      if (earlier === owner || earlier === replaced) continue;
      const lists = this.covered.extentsIn(from, to);
      this.covered.set(from, to, [earlier]);
      for (const [first, last, list] of lists) this.covered.set(first, last, [...list, earlier].slice(-MOST_COVERED));
    }
    this.latest.set(start, end, owner);
  }

  remove(start: number, end: number, owner: Owner): void {
    const freed = this.latest.extentsIn(start, end).filter(([, , other]) => other === owner);
    for (const [from, to, list] of this.covered.extentsIn(start, end)) {
      if (list.includes(owner))
        this.setCovered(
          from,
          to,
          list.filter((other) => other !== owner),
        );
    }
    for (const [from, to] of freed) {
      this.latest.erase(from, to);
      for (const [first, last, list] of this.covered.extentsIn(from, to)) {
        this.latest.set(first, last, list[list.length - 1]);
        this.setCovered(first, last, list.slice(0, -1));
      }
    }
  }

  private setCovered(start: number, end: number, list: readonly Owner[]): void {
    if (list.length > 0) this.covered.set(start, end, list);
    else this.covered.erase(start, end);
  }
}
