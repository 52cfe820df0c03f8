export interface Extent {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

const endOf = (extent: Extent): number => extent.offsetBytes + extent.lengthBytes;

export function overlaps(one: Extent, other: Extent): boolean {
  return one.offsetBytes < endOf(other) && other.offsetBytes < endOf(one);
}

function subtract(whole: Extent, hole: Extent): Extent[] {
  if (!overlaps(whole, hole)) return [whole];
  const before = { offsetBytes: whole.offsetBytes, lengthBytes: hole.offsetBytes - whole.offsetBytes };
  const after = { offsetBytes: endOf(hole), lengthBytes: endOf(whole) - endOf(hole) };
  return [before, after].filter((part) => part.lengthBytes > 0);
}

/** Which acknowledged writes a server has not yet flushed, and which it may have lost. Rewriting a range ends its loss. */
export class UnflushedWrites {
  /** Counts the occasions on which writes may have been lost. */
  private losses = 0;
  private unflushed: Extent[] = [];
  private lost: Extent[] = [];

  get unflushedCount(): number {
    return this.unflushed.length;
  }

  /** The first extent in doubt, within `range` if one is given. */
  findLost(range?: Extent): Extent | undefined {
    return this.lost.find((extent) => !range || overlaps(extent, range));
  }

  /** Call before sending. Call the result on success: it returns false if the write was caught up in a loss. */
  beginWrite({ offsetBytes, lengthBytes }: Extent): () => boolean {
    const { losses } = this;
    const written = { offsetBytes, lengthBytes };
    return () => {
      if (losses !== this.losses) return false;
      if (this.findLost(written)) this.lost = this.lost.flatMap((extent) => subtract(extent, written));
      this.unflushed.push(written);
      return true;
    };
  }

  /** Call before sending, for one flush at a time. Call the result on success. */
  beginFlush(): () => void {
    const { losses, unflushedCount } = this;
    return () => {
      if (losses === this.losses) this.unflushed.splice(0, unflushedCount);
    };
  }

  forgetLost(): void {
    this.lost = [];
  }

  /** The connection was lost, or a flush failed. */
  loseUnflushed(): void {
    this.losses++;
    this.lost = this.lost.concat(this.unflushed);
    this.unflushed = [];
  }
}
