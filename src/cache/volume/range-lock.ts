export interface Hold {
  readonly key: number;
  readonly endKey: number;
  /** Set when the hold had to queue; resolves when its turn comes. */
  turn: Promise<void> | undefined;
  wake: (() => void) | undefined;
}

function overlap(one: Hold, other: Hold): boolean {
  return one.key < other.endKey && other.key < one.endKey;
}

/** Orders overlapping ranges first come, first served. There are only as many as requests in flight. */
export class RangeLock {
  private readonly holds: Hold[] = [];

  /** Await the hold's `turn`, if it has one. */
  acquire(key: number, blocks: number): Hold {
    const hold: Hold = { key, endKey: key + blocks, turn: undefined, wake: undefined };
    if (this.isBlocked(hold, this.holds.length)) {
      hold.turn = new Promise((resolve) => {
        hold.wake = resolve;
      });
    }
    this.holds.push(hold);
    return hold;
  }

  release(hold: Hold): void {
    const { holds } = this;
    for (let index = holds.indexOf(hold); index < holds.length - 1; index++) {
      const later = holds[index + 1];
      holds[index] = later;
      if (later.wake && overlap(later, hold) && !this.isBlocked(later, index)) {
        later.wake();
        later.wake = undefined;
      }
    }
    holds.pop();
  }

  isLocked(key: number): boolean {
    for (const hold of this.holds) if (hold.key <= key && key < hold.endKey) return true;
    return false;
  }

  private isBlocked(hold: Hold, position: number): boolean {
    for (let index = 0; index < position; index++) if (overlap(this.holds[index], hold)) return true;
    return false;
  }
}

export class Mutex {
  private readonly lock = new RangeLock();

  async run<T>(task: () => Promise<T>): Promise<T> {
    const hold = this.lock.acquire(0, 1);
    try {
      await hold.turn;
      return await task();
    } finally {
      this.lock.release(hold);
    }
  }
}
