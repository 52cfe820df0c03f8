import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import type { Piece } from '../requests/piece.js';
import { MAX_FETCH_BYTES } from '../tuning.js';
import type { VolumeState } from '../volume/volume-state.js';
import type { Admitter } from './admitter.js';
import { Transit } from './transits.js';

/** Reads missed blocks from the volume, with what lies ahead of or around them, and offers them to the tiers. */
export class Fetcher {
  constructor(
    private readonly parts: Uses<'blockBytes' | 'table' | 'ram' | 'residency'>,
    private readonly admitter: Admitter,
  ) {}

  /** Starts one read that covers `key` to `endKey` of the piece. The caller releases the transit. */
  fetch(piece: Piece, key: number, endKey: number, mayWiden: boolean): Transit {
    const [first, end] = mayWiden && this.admitter.isOpen ? this.widen(piece, key, endKey) : [key, endKey];
    piece.volume.counters.prefetchedBlocks += end - first - (endKey - key);
    return this.start(piece.volume, first, end, (transit) => this.distribute(piece, transit));
  }

  /** Reads a range into the SSD whatever the policy thinks of it. */
  async warm(volume: VolumeState, key: number, endKey: number): Promise<void> {
    const [first, end] = this.withoutCachedEnds(volume, key, endKey, endKey, key);
    if (first >= end) return;
    let stored: Promise<void> | undefined;
    const transit = this.start(volume, first, end, (fetched) => {
      const access = volume.accessTo('warm', first, end - first);
      stored = this.admitter.insist(
        volume,
        access,
        (it) => fetched.isFresh(it),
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

  private start(volume: VolumeState, key: number, endKey: number, onArrival: (transit: Transit) => void): Transit {
    const { table, blockBytes } = this.parts;
    const transit = new Transit(key, endKey - key, blockBytes, false);
    if (table.tallies[volume.id].dirty > 0) {
      for (let next = key; next < endKey; next++)
        if (table.is(table.find(next), DIRTY)) transit.markStale(next, next + 1);
    }
    volume.transits.add(transit);
    transit.retain();
    transit.arrival = this.read(volume, transit, onArrival);
    return transit;
  }

  private async read(volume: VolumeState, transit: Transit, onArrival: (transit: Transit) => void): Promise<void> {
    const offsetBytes = volume.offsetOf(transit.key);
    try {
      await volume.home.read(offsetBytes, transit.data.subarray(0, volume.sizeBytes - offsetBytes));
      transit.arrival = undefined;
      if (this.admitter.isOpen) onArrival(transit);
    } finally {
      volume.transits.remove(transit);
    }
  }

  private widen(piece: Piece, key: number, endKey: number): [number, number] {
    const { blockBytes, ram, residency } = this.parts;
    const maxBlocks = MAX_FETCH_BYTES / blockBytes;
    let first = key;
    let end = endKey;
    if (piece.sequential) {
      // Enough that the transfer outweighs the seek (Lachesis), but no more than the stream has shown it wants.
      const efficientBytes = piece.costs.homeReadMs / piece.costs.homeMsPerByte;
      const aheadBytes = Math.min(efficientBytes, piece.request.streamBytes);
      // A small RAM tier gives more than its usual share, since only a request covered whole saves a seek.
      const roomBlocks = Math.min(Math.max(ram.frames / 8, 2 * piece.blocks), ram.frames / 2);
      end += Math.floor(Math.min(aheadBytes / blockBytes, maxBlocks, roomBlocks));
    } else {
      const around = residency.policy.fetchAround?.(piece);
      if (!around) return [key, endKey];
      first = Math.max(Math.min(around.key, key), key - maxBlocks, piece.volume.firstKey);
      end = Math.min(Math.max(around.key + around.blocks, endKey), endKey + maxBlocks);
    }
    return this.withoutCachedEnds(piece.volume, first, Math.min(end, piece.volume.endKey), key, endKey);
  }

  /** Narrows a range from both ends, past what is cached or on its way, but not into `keepKey` to `keepEndKey`. */
  private withoutCachedEnds(
    volume: VolumeState,
    key: number,
    endKey: number,
    keepKey: number,
    keepEndKey: number,
  ): [number, number] {
    const isCached = (it: number): boolean =>
      this.parts.table.find(it) >= 0 || volume.transits.holding(it) !== undefined;
    let first = key;
    let end = endKey;
    while (first < keepKey && isCached(first)) first++;
    while (end > keepEndKey && isCached(end - 1)) end--;
    return [first, end];
  }

  private distribute(piece: Piece, transit: Transit): void {
    const { admitter, parts } = this;
    const { volume } = piece;
    const isFresh = (key: number): boolean => transit.isFresh(key);
    const source = (key: number): Uint8Array => transit.view(key);
    const pieceEnd = piece.key + piece.blocks;
    const transitEnd = transit.key + transit.blocks;
    const keepInRam = (key: number, endKey: number, isReadAhead: boolean): void => {
      for (let next = key; next < Math.min(endKey, volume.wholeEndKey); next++) {
        if (!isFresh(next) || volume.isBeingWritten(next) || parts.table.find(next) >= 0) continue;
        admitter.keepInRam(volume, next, source(next), isReadAhead);
      }
    };

    if (piece.sequential || !admitter.defersToDemotion) admitter.offer(volume, piece, isFresh, source);
    if (!piece.sequential || !parts.ram.isFull) keepInRam(piece.key, pieceEnd, false);
    if (piece.sequential) {
      keepInRam(pieceEnd, transitEnd, true);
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
      if (!volume.transits.isAdmitting(key)) keepInRam(key, key + 1, true);
  }
}
