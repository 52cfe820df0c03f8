import { panicIfBug } from '../../base/assert.js';
import { MIB } from '../../base/units.js';
import type { Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';
import { CACHED, HOT, type HotMap, rankOf, UNCACHED } from './hot-map.js';
import { pause, throttleReads } from './throttle.js';

/** A step's reads go out together: an HDD then seeks once for them, and a network volume works on all at once. */
const STEP_BYTES = 4 * MIB;
const READS_PER_STEP = 16;
const LARGEST_READ_BYTES = MIB;
const KEYS_PER_STEP = 2 ** 17;
/** It gives up after this many steps in a row store nothing, as with a failed device or a spent write limit. */
const FUTILE_STEPS = 16;

type Span = { key: number; endKey: number };

/** Reads what a map lists back into the cache: the hot half and then the rest, each in disk order. It evicts nothing. */
export class Refill {
  private readonly hasRoomForAll: boolean;

  constructor(
    private readonly parts: EngineParts,
    private readonly map: HotMap,
  ) {
    this.hasRoomForAll = parts.space.plainCapacity * parts.context.blockBytes >= map.capacityBytes;
  }

  async run(): Promise<void> {
    for (const rank of [HOT, CACHED]) {
      for (const volume of this.parts.volumes) {
        const ranks = this.map.ranks.get(volume.name);
        if (ranks) await this.sweep(volume, ranks, rank);
      }
    }
  }

  private async sweep(volume: Volume, ranks: Uint8Array, leastRank: number): Promise<void> {
    const { context, table, space, fetcher } = this.parts;
    const rankAt = (key: number): number => rankOf(ranks, Math.floor(volume.offsetOf(key) / this.map.cellBytes));
    const isDue = (key: number): boolean => rankAt(key) >= leastRank && table.find(key) < 0;
    // What lies between two hot blocks is read anyway.
    const isKept = (key: number): boolean => (this.hasRoomForAll ? rankAt(key) !== UNCACHED : rankAt(key) >= leastRank);
    for (let key = volume.firstKey, futile = 0; key < volume.wholeEndKey && futile < FUTILE_STEPS; ) {
      if (space.isFull || !fetcher.mayPrefetch) return;
      const { spans, nextKey } = this.plan(volume, key, isDue);
      key = nextKey;
      if (spans.length === 0) {
        await pause(context);
        continue;
      }
      const [startMs, admitted] = [context.clock.nowMs(), volume.counters.admittedBlocks];
      // A failed read raises the volume's alarm, and the rest of the map is still worth reading.
      await Promise.all(spans.map((span) => fetcher.warm(volume, span.key, span.endKey, isKept).catch(panicIfBug)));
      futile = volume.counters.admittedBlocks > admitted ? 0 : futile + 1;
      await throttleReads(context, volume, startMs);
    }
  }

  /** The next step's reads. A gap is read through where that is cheaper than another request. */
  private plan(volume: Volume, firstKey: number, isDue: (key: number) => boolean): { spans: Span[]; nextKey: number } {
    const { space } = this.parts;
    const { blockBytes } = this.parts.context;
    const { backingReadMs, backingMsPerByte } = volume.costs.forPolicy;
    const gapBlocks = backingReadMs / backingMsPerByte / blockBytes;
    const endKey = Math.min(firstKey + KEYS_PER_STEP, volume.wholeEndKey);
    const spans: Span[] = [];
    let roomBlocks = space.capacity - this.parts.table.total.cached;
    let key = firstKey;
    for (let blocks = 0; key < endKey && blocks * blockBytes < STEP_BYTES && roomBlocks > 0; key++) {
      if (!isDue(key)) continue;
      const last = spans.at(-1);
      const joins = last && key - last.endKey <= gapBlocks && (key - last.key) * blockBytes < LARGEST_READ_BYTES;
      if (!joins && spans.length === READS_PER_STEP) break;
      blocks += joins ? key + 1 - last.endKey : 1;
      roomBlocks--;
      if (joins) last.endKey = key + 1;
      else spans.push({ key, endKey: key + 1 });
    }
    return { spans, nextKey: Math.max(key, firstKey + 1) };
  }
}
