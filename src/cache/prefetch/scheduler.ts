import { volumeIdOf } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import type { BlockRange } from '../../policies/policy.js';
import type { Fetcher } from '../fill/fetcher.js';
import type { Uses } from '../parts.js';
import type { Transit } from '../volume/in-flight.js';
import type { Volume } from '../volume/volume.js';
import type { Ledger } from './prefetched-blocks.js';
import { Queue } from './queue.js';
import type { ReadAheadSource } from './sources.js';

const MAX_RUN_BYTES = 256 * KIB;
/** Slower than this, a random read moves an arm. */
const SEEK_MS = 2;

/** Whether a sorted batch is served faster. Otherwise it is best read in the order in which it is needed. */
export function seeks(volume: Volume): boolean {
  return volume.costs.measured().backingReadMs > SEEK_MS;
}

/** Turns the ranges that sources propose into reads. It trusts none: a range may lie anywhere, or nowhere. */
export class Proposals {
  private readonly queues = new Map<Volume, Queue>();

  constructor(
    private readonly parts: Uses<'clock' | 'tasks' | 'blockBytes' | 'volumes'>,
    private readonly fetcher: Fetcher,
    private readonly ledger: Ledger,
    private readonly isOn: () => boolean,
  ) {
    for (const volume of parts.volumes) {
      const start = (source: ReadAheadSource, key: number, endKey: number): Promise<boolean> | undefined => {
        const [first, end] = fetcher.withoutUnwantedEnds(volume, key, endKey, endKey, key);
        return first < end ? this.read(volume, source, first, end) : undefined;
      };
      this.queues.set(volume, new Queue(parts.clock, MAX_RUN_BYTES / parts.blockBytes, start));
    }
  }

  queueOf(volume: Volume): Queue {
    return this.queues.get(volume) as Queue;
  }

  isWanted(range: BlockRange): boolean {
    const volume = this.volumeOf(range);
    if (!volume) return false;
    const endKey = range.key + range.blocks;
    return this.fetcher.withoutUnwantedEnds(volume, range.key, endKey, endKey, range.key)[0] < endKey;
  }

  propose(source: ReadAheadSource, ranges: readonly BlockRange[]): void {
    for (const [volume, queue] of this.queues) {
      const own = ranges.filter((range) => this.volumeOf(range) === volume);
      if (own.length > 0) queue.add(source, seeks(volume) ? own.sort((one, other) => one.key - other.key) : own);
    }
  }

  /** For a page that a trail goes on from: it does not wait behind the trail's own batch. */
  async readNow(source: ReadAheadSource, range: BlockRange, use: (transit: Transit) => void): Promise<boolean> {
    const volume = this.volumeOf(range);
    return (await (volume && this.read(volume, source, range.key, range.key + range.blocks, use))) ?? false;
  }

  private volumeOf({ key, blocks }: BlockRange): Volume | undefined {
    if (!(blocks > 0 && blocks * this.parts.blockBytes <= 4 * MAX_RUN_BYTES)) return undefined;
    return this.parts.volumes.find((volume) => volume.id === volumeIdOf(key) && key + blocks <= volume.wholeEndKey);
  }

  private read(
    volume: Volume,
    source: ReadAheadSource,
    key: number,
    endKey: number,
    use?: (transit: Transit) => void,
  ): Promise<boolean> | undefined {
    const account = this.ledger.account(volume, source);
    if (!this.isOn() || account.requests === 0) return undefined;
    account.requested();
    this.ledger.enter(volume, source, key, endKey);
    return this.parts.tasks.run(() => this.fetcher.fetchAhead(volume, key, endKey, use));
  }
}
