import { MIB } from '../../base/units.js';
import { pause, yieldAfter } from '../core/yielding.js';
import type { Fetcher } from '../fill/fetcher.js';
import type { Uses } from '../parts.js';
import { SHARE_OF_SLOW_VOLUME } from '../tuning.js';
import type { Volume } from '../volume/volume.js';
import { CACHED, HOT, type HotMap, rankOf, UNCACHED } from './hot-map.js';

/** A step's reads go out together: an HDD then seeks once for them, and a network volume works on all at once. */
const STEP_BYTES = 4 * MIB;
const READS_PER_STEP = 16;
const LARGEST_READ_BYTES = MIB;
const KEYS_PER_STEP = 2 ** 17;
/** Of a volume that clients are using. */
const SHARE = 1 / 2;
/** Steps in a row that store nothing, as with a failed device or a spent write limit, before it gives up. */
const FUTILE_STEPS = 16;

type Span = { key: number; endKey: number };

/** Reads what a map lists back into the cache: the hot half and then the rest, each in disk order. It evicts nothing. */
export class Refill {
  private readonly hasRoomForAll: boolean;

  constructor(
    private readonly parts: Uses<'clock' | 'tasks' | 'blockBytes' | 'volumes' | 'table' | 'residency'>,
    private readonly fetcher: Fetcher,
    private readonly map: HotMap,
  ) {
    this.hasRoomForAll = parts.residency.plainCapacity * parts.blockBytes >= map.capacityBytes;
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
    const { parts, fetcher } = this;
    const rankAt = (key: number): number => rankOf(ranks, Math.floor(volume.offsetOf(key) / this.map.cellBytes));
    const isDue = (key: number): boolean => rankAt(key) >= leastRank && parts.table.find(key) < 0;
    // What lies between two hot blocks is read anyway.
    const isKept = (key: number): boolean => (this.hasRoomForAll ? rankAt(key) !== UNCACHED : rankAt(key) >= leastRank);
    for (let key = volume.firstKey, futile = 0; key < volume.wholeEndKey && futile < FUTILE_STEPS; ) {
      if (parts.residency.isFull || !fetcher.mayFetchUnasked) return;
      const { spans, nextKey } = this.plan(volume, key, isDue);
      key = nextKey;
      if (spans.length === 0) {
        await pause(parts, 0);
        continue;
      }
      const [startMs, admitted] = [parts.clock.nowMs(), volume.counters.admittedBlocks];
      await Promise.allSettled(spans.map((span) => fetcher.warm(volume, span.key, span.endKey, isKept)));
      futile = volume.counters.admittedBlocks > admitted ? 0 : futile + 1;
      const step = { startMs, endMs: parts.clock.nowMs() };
      const usualShare = (): number => (volume.home.lastClientIoMs >= startMs ? SHARE : 1);
      await yieldAfter(parts, step, () => (volume.costs.isSlow ? SHARE_OF_SLOW_VOLUME : usualShare()));
    }
  }

  /** The next step's reads. A gap is read through where that is cheaper than another request. */
  private plan(volume: Volume, firstKey: number, isDue: (key: number) => boolean): { spans: Span[]; nextKey: number } {
    const { blockBytes, residency } = this.parts;
    const { backingReadMs, backingMsPerByte } = volume.costs.forPolicy;
    const gapBlocks = backingReadMs / backingMsPerByte / blockBytes;
    const endKey = Math.min(firstKey + KEYS_PER_STEP, volume.wholeEndKey);
    const spans: Span[] = [];
    let roomBlocks = residency.capacity - this.parts.table.total.cached;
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
