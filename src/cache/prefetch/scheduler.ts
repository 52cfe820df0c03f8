import { volumeIdOf } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import type { BlockRange } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';
import type { Fetcher } from '../fill/fetcher.js';
import type { InFlightBuffer } from '../volume/in-flight.js';
import type { Volume } from '../volume/volume.js';
import type { PrefetchedBlocks } from './prefetched-blocks.js';
import { PrefetchQueue } from './queue.js';
import type { ReadAheadSource } from './sources.js';

const MAX_RUN_BYTES = 256 * KIB;
/** A disk whose random reads are slower than this is taken to have moving heads. */
const SEEK_MS = 2;

/** Whether a sorted batch is served faster. Otherwise it is best read in the order in which it is needed. */
export function isSeekBound(volume: Volume): boolean {
  return volume.costs.measured().backingReadMs > SEEK_MS;
}

/** Turns predicted ranges into reads of the backing disks. It trusts none: a range may lie anywhere, or nowhere. */
export class PrefetchScheduler {
  private readonly queues = new Map<Volume, PrefetchQueue>();

  constructor(
    private readonly context: EngineContext,
    private readonly volumes: readonly Volume[],
    private readonly fetcher: Fetcher,
    private readonly prefetched: PrefetchedBlocks,
    private readonly isOn: () => boolean,
  ) {
    for (const volume of volumes) {
      const start = (source: ReadAheadSource, key: number, endKey: number): Promise<boolean> | undefined => {
        const [first, end] = fetcher.trimCachedEnds(volume, key, endKey);
        return first < end ? this.read(volume, source, first, end) : undefined;
      };
      this.queues.set(volume, new PrefetchQueue(context.clock, MAX_RUN_BYTES / context.blockBytes, start));
    }
  }

  queueOf(volume: Volume): PrefetchQueue {
    return this.queues.get(volume) as PrefetchQueue;
  }

  isWanted(range: BlockRange): boolean {
    const volume = this.volumeOf(range);
    if (!volume) return false;
    const endKey = range.key + range.blocks;
    return this.fetcher.trimCachedEnds(volume, range.key, endKey)[0] < endKey;
  }

  schedule(source: ReadAheadSource, ranges: readonly BlockRange[]): void {
    for (const [volume, queue] of this.queues) {
      const own = ranges.filter((range) => this.volumeOf(range) === volume);
      if (own.length > 0) queue.add(source, isSeekBound(volume) ? own.sort((one, other) => one.key - other.key) : own);
    }
  }

  /** For a page that a prediction needs in order to go on. It does not wait in the queue. */
  async readNow(source: ReadAheadSource, range: BlockRange, use: (inFlight: InFlightBuffer) => void): Promise<boolean> {
    const volume = this.volumeOf(range);
    return (await (volume && this.read(volume, source, range.key, range.key + range.blocks, use))) ?? false;
  }

  private volumeOf({ key, blocks }: BlockRange): Volume | undefined {
    if (!(blocks > 0 && blocks * this.context.blockBytes <= 4 * MAX_RUN_BYTES)) return undefined;
    return this.volumes.find((volume) => volume.id === volumeIdOf(key) && key + blocks <= volume.wholeEndKey);
  }

  private read(
    volume: Volume,
    source: ReadAheadSource,
    key: number,
    endKey: number,
    use?: (inFlight: InFlightBuffer) => void,
  ): Promise<boolean> | undefined {
    const budget = this.prefetched.budget(volume, source);
    if (!this.isOn() || budget.requests === 0) return undefined;
    budget.noteRequest();
    this.prefetched.add(volume, source, key, endKey);
    return this.context.tasks.run(() => this.fetcher.prefetch(volume, key, endKey, use));
  }
}
