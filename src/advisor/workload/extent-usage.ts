import { MIB } from '../../base/units.js';

const MOST_EXTENTS = 65_536;
/** Extent numbers of different volumes lie this far apart in a key. */
const VOLUME_STRIDE = 2 ** 33;

export interface Extent {
  readonly volume: number;
  /** Counted from the start of the volume. */
  readonly index: number;
  /** Of the first request to it. */
  readonly part: number;
  diskMs: number;
}

/** The bare disk's time by extent. Extents grow to keep their number bounded. */
export class ExtentUsage {
  /** Wider than what the engine fetches or cleans in one go, so that a sampled extent behaves as it would among all. */
  extentBytes = MIB;
  private extents = new Map<number, Extent>();

  add(volume: number, offsetBytes: number, lengthBytes: number, part: number, diskMs: number): void {
    const first = Math.floor(offsetBytes / this.extentBytes);
    const count = Math.ceil((offsetBytes + lengthBytes) / this.extentBytes) - first;
    for (let index = first; index < first + count; index++) this.merge(volume, index, part, diskMs / count);
    while (this.extents.size > MOST_EXTENTS) {
      const narrow = this.extents;
      this.extents = new Map();
      this.extentBytes *= 2;
      for (const old of narrow.values()) this.merge(old.volume, Math.floor(old.index / 2), old.part, old.diskMs);
    }
  }

  find(volume: number, index: number): Extent | undefined {
    return this.extents.get(volume * VOLUME_STRIDE + index);
  }

  /** In the order of their addresses. */
  list(): Extent[] {
    return [...this.extents.values()].sort((a, b) => a.volume - b.volume || a.index - b.index);
  }

  private merge(volume: number, index: number, part: number, diskMs: number): void {
    const extent = this.find(volume, index);
    if (extent) extent.diskMs += diskMs;
    else this.extents.set(volume * VOLUME_STRIDE + index, { volume, index, part, diskMs });
  }
}
