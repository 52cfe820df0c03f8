import { assert } from '../../base/assert.js';

/** A range that is locked, or queued to be. */
export interface LockedRange {
  readonly key: number;
  readonly endKey: number;
  /** Set if the range had to queue. It resolves when the lock is granted. */
  granted: Promise<void> | undefined;
  grant: (() => void) | undefined;
}

function overlap(one: LockedRange, other: LockedRange): boolean {
  return one.key < other.endKey && other.key < one.endKey;
}

/** Grants overlapping ranges first come, first served. A list will do, as there is one for each request in flight. */
export class RangeLock {
  private readonly ranges: LockedRange[] = [];

  /** The caller awaits the range's `granted`, if it has one. */
  acquire(key: number, blocks: number): LockedRange {
    const range: LockedRange = { key, endKey: key + blocks, granted: undefined, grant: undefined };
    if (this.isBlocked(range, this.ranges.length)) {
      range.granted = new Promise((resolve) => {
        range.grant = resolve;
      });
    }
    this.ranges.push(range);
    return range;
  }

  /** Takes the lock if that needs no waiting. The caller's own object stands for it, so nothing is allocated. */
  tryAcquire(range: LockedRange): boolean {
    if (this.isBlocked(range, this.ranges.length)) return false;
    this.ranges.push(range);
    return true;
  }

  release(range: LockedRange): void {
    const { ranges } = this;
    const position = ranges.indexOf(range);
    assert(position >= 0, 'a lock is released only once');
    for (let index = position; index < ranges.length - 1; index++) {
      const later = ranges[index + 1];
      ranges[index] = later;
      if (later.grant && overlap(later, range) && !this.isBlocked(later, index)) {
        later.grant();
        later.grant = undefined;
      }
    }
    ranges.pop();
  }

  /** Whether anyone holds the key or is queued for it. */
  isLocked(key: number): boolean {
    for (const range of this.ranges) if (range.key <= key && key < range.endKey) return true;
    return false;
  }

  private isBlocked(range: LockedRange, position: number): boolean {
    for (let index = 0; index < position; index++) if (overlap(this.ranges[index], range)) return true;
    return false;
  }
}
