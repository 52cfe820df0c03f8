import { panicIfBug } from '../../base/assert.js';
import { DIRTY } from '../../mapping/columns.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { BlockTable } from '../table/block-table.js';
import { InFlightBuffer } from '../volume/in-flight.js';
import type { Subrequest } from '../volume/request.js';
import type { KeyRange, Volume } from '../volume/volume.js';
import type { Admitter } from './admitter.js';

/** Most of what is fetched around a miss is never read, and must not push out the predicted blocks that will be. */
const NEIGHBOUR_ODDS = 1 / 8;

type OnFilled = (buffer: InFlightBuffer) => void;

function trimEnds(isUnwanted: (key: number) => boolean, [key, endKey]: KeyRange, kept: KeyRange): KeyRange {
  let first = key;
  let end = endKey;
  while (first < kept[0] && isUnwanted(first)) first++;
  while (end > kept[1] && isUnwanted(end - 1)) end--;
  return [first, end];
}

/** Reads blocks from the backing disk, and offers them to the tiers. */
export class Fetcher {
  constructor(
    private readonly blockBytes: number,
    private readonly table: BlockTable,
    private readonly ram: RamTier,
    private readonly admitter: Admitter,
  ) {}

  get mayPrefetch(): boolean {
    return this.admitter.isEnabled;
  }

  /** Starts one read for a subrequest's misses, which may reach beyond it. The caller releases the buffer. */
  fetch(subrequest: Subrequest, key: number, endKey: number): InFlightBuffer {
    return this.start(subrequest.volume, key, endKey, (buffer) => this.offerToTiers(subrequest, buffer));
  }

  /** Reads a range into RAM, and returns whether that worked. The policy sees a block only if a client reads it. */
  async prefetch(volume: Volume, key: number, endKey: number, use?: OnFilled): Promise<boolean> {
    const keep = (fetched: InFlightBuffer): void => this.keepInRam(volume, fetched, key, endKey, true);
    const buffer = this.start(volume, key, endKey, keep, true);
    try {
      await buffer.filled;
      use?.(buffer);
      return true;
    } catch (error) {
      // The backing device keeps the error for its alarm.
      panicIfBug(error);
      return false;
    } finally {
      buffer.release();
    }
  }

  /** Whether a read of the block would need no request of its own to the backing disk. */
  has(volume: Volume, key: number): boolean {
    return this.ram.find(key) >= 0 || this.isOnSsdOrInFlight(volume, key);
  }

  /** Narrows a range from both ends to what is worth prefetching, but not into `keepKey` to `keepEndKey`. */
  trimCachedEnds(volume: Volume, key: number, endKey: number, keepKey = endKey, keepEndKey = key): KeyRange {
    return trimEnds((each) => this.has(volume, each), [key, endKey], [keepKey, keepEndKey]);
  }

  /** Reads a range into the SSD without asking the policy. */
  async warm(volume: Volume, key: number, endKey: number, isKept?: (key: number) => boolean): Promise<void> {
    const [first, end] = trimEnds((each) => this.isOnSsdOrInFlight(volume, each), [key, endKey], [endKey, key]);
    if (first >= end) return;
    let stored: Promise<void> | undefined;
    const buffer = this.start(volume, first, end, (fetched) => {
      stored = this.admitter.admit(volume, volume.accessTo('warm', first, end - first), {
        has: (each) => fetched.has(each) && isKept?.(each) !== false,
        view: (each) => fetched.view(each),
      });
    });
    try {
      await buffer.filled;
    } finally {
      buffer.release();
    }
    await stored;
  }

  private start(volume: Volume, key: number, endKey: number, onFilled: OnFilled, isSorted = false): InFlightBuffer {
    const { table } = this;
    const buffer = new InFlightBuffer(key, endKey - key, this.blockBytes, false);
    // The backing disk's copy of a dirty block is old, and stays so in this buffer even if the block is cleaned soon.
    if (table.countsOf(volume.id).dirty > 0) {
      for (let next = key; next < endKey; next++) {
        if (table.is(table.find(next), DIRTY)) buffer.markStale(next, next + 1);
      }
    }
    volume.inFlight.add(buffer);
    buffer.retain();
    buffer.filled = this.read(volume, buffer, onFilled, isSorted);
    return buffer;
  }

  private async read(volume: Volume, buffer: InFlightBuffer, onFilled: OnFilled, isSorted: boolean): Promise<void> {
    const offsetBytes = volume.offsetOf(buffer.key);
    try {
      const into = buffer.data.subarray(0, volume.sizeBytes - offsetBytes);
      await (isSorted ? volume.backing.readSorted(offsetBytes, into) : volume.backing.read(offsetBytes, into));
      buffer.filled = undefined;
      if (this.admitter.isEnabled) onFilled(buffer);
    } catch (error) {
      panicIfBug(error);
      throw error;
    } finally {
      volume.inFlight.remove(buffer);
    }
  }

  private isOnSsdOrInFlight(volume: Volume, key: number): boolean {
    return this.table.find(key) >= 0 || volume.inFlight.find(key) !== undefined;
  }

  private keepInRam(
    volume: Volume,
    buffer: InFlightBuffer,
    key: number,
    endKey: number,
    isPrefetched: boolean,
    odds = 1,
  ): void {
    for (let next = key; next < Math.min(endKey, volume.wholeEndKey); next++) {
      if (!buffer.has(next) || volume.isBeingWritten(next) || this.table.find(next) >= 0) continue;
      this.admitter.keepInRam(volume, next, buffer.view(next), isPrefetched, odds);
    }
  }

  private offerToTiers(subrequest: Subrequest, buffer: InFlightBuffer): void {
    const { admitter } = this;
    const { volume, sequential } = subrequest;
    const askedEnd = subrequest.key + subrequest.blocks;
    const fetchedEnd = buffer.key + buffer.blocks;

    if (sequential || !admitter.defersToDemotion) admitter.offer(volume, subrequest, buffer);
    if (!sequential || !this.ram.isFull) this.keepInRam(volume, buffer, subrequest.key, askedEnd, false);
    if (sequential) {
      this.keepInRam(volume, buffer, askedEnd, fetchedEnd, true);
      return;
    }
    for (const [key, endKey] of [
      [buffer.key, subrequest.key],
      [askedEnd, fetchedEnd],
    ]) {
      if (key < endKey) admitter.offer(volume, volume.accessTo('prefetch', key, endKey - key), buffer);
    }
    // What the SSD turned down may still be wanted in a moment, by a short range scan.
    for (let key = askedEnd; key < fetchedEnd; key++) {
      if (!volume.inFlight.isAdmitting(key)) this.keepInRam(volume, buffer, key, key + 1, true, NEIGHBOUR_ODDS);
    }
  }
}
