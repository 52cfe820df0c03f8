import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import { Transit } from '../volume/in-flight.js';
import type { Piece } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import type { Admitter } from './admitter.js';

/** Most of what is fetched around a miss is never read, and must not push out the batches that will be. */
const LEFTOVER_ODDS = 1 / 8;

type OnArrival = (transit: Transit) => void;
export type Ends = [first: number, end: number];

function trimmed(
  isUnwanted: (key: number) => boolean,
  key: number,
  endKey: number,
  keepKey: number,
  keepEndKey: number,
): Ends {
  let first = key;
  let end = endKey;
  while (first < keepKey && isUnwanted(first)) first++;
  while (end > keepEndKey && isUnwanted(end - 1)) end--;
  return [first, end];
}

/** Reads blocks from the volume, and offers them to the tiers. */
export class Fetcher {
  constructor(
    private readonly parts: Uses<'blockBytes' | 'table' | 'ram'>,
    private readonly admitter: Admitter,
  ) {}

  get mayFetchUnasked(): boolean {
    return this.admitter.isOpen;
  }

  /** Starts one read for a piece's misses, which may reach beyond the piece. The caller releases the transit. */
  fetch(piece: Piece, key: number, endKey: number): Transit {
    return this.start(piece.volume, key, endKey, (transit) => this.distribute(piece, transit));
  }

  /** Reads a range into RAM, and says whether that worked. The policy hears of a block only if a client reads it. */
  async fetchAhead(volume: Volume, key: number, endKey: number, use?: (it: Transit) => void): Promise<boolean> {
    const keep = (fetched: Transit): void => this.keepInRam(volume, fetched, key, endKey, true);
    const transit = this.start(volume, key, endKey, keep, true);
    try {
      await transit.arrival;
    } catch {
      transit.release();
      return false;
    }
    use?.(transit);
    transit.release();
    return true;
  }

  /** Whether a read of the block would need no request of its own. */
  has(volume: Volume, key: number): boolean {
    return this.parts.ram.find(key) >= 0 || this.isCached(volume, key);
  }

  /** Narrows a range from both ends to what is worth reading unasked, but not into `keepKey` to `keepEndKey`. */
  withoutUnwantedEnds(volume: Volume, key: number, endKey: number, keepKey: number, keepEndKey: number): Ends {
    return trimmed((it) => this.has(volume, it), key, endKey, keepKey, keepEndKey);
  }

  /** Reads a range into the SSD whatever the policy thinks of it. */
  async warm(volume: Volume, key: number, endKey: number, isKept?: (key: number) => boolean): Promise<void> {
    const [first, end] = trimmed((it) => this.isCached(volume, it), key, endKey, endKey, key);
    if (first >= end) return;
    let stored: Promise<void> | undefined;
    const transit = this.start(volume, first, end, (fetched) => {
      const access = volume.accessTo('warm', first, end - first);
      stored = this.admitter.insist(
        volume,
        access,
        (it) => fetched.isFresh(it) && isKept?.(it) !== false,
        (it) => fetched.view(it),
      );
    });
    try {
      await transit.arrival;
    } finally {
      transit.release();
    }
    await stored;
  }

  private start(volume: Volume, key: number, endKey: number, onArrival: OnArrival, isInBatch = false): Transit {
    const { table, blockBytes } = this.parts;
    const transit = new Transit(key, endKey - key, blockBytes, false);
    if (table.tallies[volume.id].dirty > 0) {
      for (let next = key; next < endKey; next++)
        if (table.is(table.find(next), DIRTY)) transit.markStale(next, next + 1);
    }
    volume.transits.add(transit);
    transit.retain();
    transit.arrival = this.read(volume, transit, onArrival, isInBatch);
    return transit;
  }

  private async read(volume: Volume, transit: Transit, onArrival: OnArrival, isInBatch: boolean): Promise<void> {
    const offsetBytes = volume.offsetOf(transit.key);
    try {
      const into = transit.data.subarray(0, volume.sizeBytes - offsetBytes);
      await (isInBatch ? volume.home.inspect(offsetBytes, into) : volume.home.read(offsetBytes, into));
      transit.arrival = undefined;
      if (this.admitter.isOpen) onArrival(transit);
    } finally {
      volume.transits.remove(transit);
    }
  }

  /** On the SSD, or on its way. */
  private isCached(volume: Volume, key: number): boolean {
    return this.parts.table.find(key) >= 0 || volume.transits.holding(key) !== undefined;
  }

  private keepInRam(
    volume: Volume,
    transit: Transit,
    key: number,
    endKey: number,
    isReadAhead: boolean,
    odds = 1,
  ): void {
    for (let next = key; next < Math.min(endKey, volume.wholeEndKey); next++) {
      if (!transit.isFresh(next) || volume.isBeingWritten(next) || this.parts.table.find(next) >= 0) continue;
      this.admitter.keepInRam(volume, next, transit.view(next), isReadAhead, odds);
    }
  }

  private distribute(piece: Piece, transit: Transit): void {
    const { admitter, parts } = this;
    const { volume } = piece;
    const isFresh = (key: number): boolean => transit.isFresh(key);
    const source = (key: number): Uint8Array => transit.view(key);
    const pieceEnd = piece.key + piece.blocks;
    const transitEnd = transit.key + transit.blocks;

    if (piece.sequential || !admitter.defersToDemotion) admitter.offer(volume, piece, isFresh, source);
    if (!piece.sequential || !parts.ram.isFull) this.keepInRam(volume, transit, piece.key, pieceEnd, false);
    if (piece.sequential) {
      this.keepInRam(volume, transit, pieceEnd, transitEnd, true);
      return;
    }
    for (const [key, endKey] of [
      [transit.key, piece.key],
      [pieceEnd, transitEnd],
    ]) {
      if (key < endKey) admitter.offer(volume, volume.accessTo('prefetch', key, endKey - key), isFresh, source);
    }
    // What the SSD turned down may still be wanted in a moment, by a short range scan.
    for (let key = pieceEnd; key < transitEnd; key++)
      if (!volume.transits.isAdmitting(key)) this.keepInRam(volume, transit, key, key + 1, true, LEFTOVER_ODDS);
  }
}
