/** Holes skipped in search of a longer one, and the length that is long enough. */
const HOLES_TO_SKIP = 8;
const LONG_RUN = 32;

/** Hands out numbers from 0 to `size` - 1, in runs where it can, so that one I/O covers a whole page. */
export class Bitmap {
  free: number;
  private readonly used: Int32Array;
  private cursor = 0;

  constructor(private readonly size: number) {
    this.free = size;
    // The bits past the end count as used, so that every run ends.
    this.used = new Int32Array((size >>> 5) + 1);
    this.used[size >>> 5] = -1 << (size & 31);
  }

  isUsed(index: number): boolean {
    return (this.used[index >>> 5] & (1 << (index & 31))) !== 0;
  }

  claim(index: number): void {
    this.used[index >>> 5] |= 1 << (index & 31);
    this.free--;
  }

  release(index: number): void {
    this.used[index >>> 5] &= ~(1 << (index & 31));
    this.free++;
  }

  takeOne(): number {
    const index = this.nextFree(this.cursor);
    this.claim(index);
    this.cursor = index + 1;
    return index;
  }

  take(count: number): number[] {
    const taken: number[] = [];
    while (taken.length < count) {
      const wanted = Math.min(count - taken.length, LONG_RUN);
      let start = this.nextFree(this.cursor);
      let length = this.runLength(start, wanted);
      for (let skipped = 0; length < wanted && skipped < HOLES_TO_SKIP; skipped++) {
        start = this.nextFree(start + length);
        length = this.runLength(start, wanted);
      }
      for (this.cursor = start; this.cursor < start + length; this.cursor++) {
        this.claim(this.cursor);
        taken.push(this.cursor);
      }
    }
    return taken;
  }

  private runLength(start: number, limit: number): number {
    let length = 1;
    while (length < limit && !this.isUsed(start + length)) length++;
    return length;
  }

  private nextFree(from: number): number {
    if (this.free === 0) throw new Error(`all ${this.size} are in use`);
    let word = from >>> 5;
    let freeBits = ~this.used[word] & (-1 << (from & 31));
    while (freeBits === 0) {
      word = word + 1 === this.used.length ? 0 : word + 1;
      freeBits = ~this.used[word];
    }
    return word * 32 + 31 - Math.clz32(freeBits & -freeBits);
  }
}
