import { Random } from '../../base/random.js';
import type { PolicyContext } from '../policy.js';

/** Enough that it all but never scans while one entry in six is held. */
const DRAWS_BEFORE_SCANNING = 64;

/** Draws entries at random from those that a policy holds, with no memory per entry. */
export class EntrySampler {
  private readonly random = new Random(1);
  /** Every entry ever held lies in [first, end). */
  private first = Infinity;
  private end = 0;
  private cursor = 0;
  private held = 0;

  constructor(private readonly context: PolicyContext) {}

  get size(): number {
    return this.held;
  }

  added(entry: number): void {
    this.held++;
    if (entry < this.first) this.first = entry;
    if (entry >= this.end) this.end = entry + 1;
  }

  removed(): void {
    this.held--;
  }

  /** -1 if none is held. */
  draw(): number {
    if (this.held === 0) return -1;
    for (let draw = 0; draw < DRAWS_BEFORE_SCANNING; draw++) {
      const entry = this.first + this.random.below(this.end - this.first);
      if (this.context.holds(entry)) return entry;
    }
    // Few are left. The cursor rests on the one that it found, so emptying the cache takes one pass in all.
    while (!this.context.holds(this.cursor)) this.cursor = this.cursor + 1 < this.end ? this.cursor + 1 : this.first;
    return this.cursor;
  }
}
