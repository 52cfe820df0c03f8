import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { DIRTY } from '../../mapping/columns.js';
import { forEachSectorRun, hasSectorsBeyond, NO_GAPS } from '../core/sectors.js';
import type { Admitter } from '../fill/admitter.js';
import type { Uses } from '../parts.js';
import type { ReadAhead } from '../prefetch/prefetcher.js';
import type { Version } from '../table/block-table.js';
import type { Transit } from '../volume/in-flight.js';
import { narrow, type Piece } from '../volume/request.js';
import { Promotions } from './promotion-limiter.js';

/** A block that the volume must supply, in whole or around what the SSD has of it. */
interface Miss {
  readonly key: number;
  readonly partial: Version | undefined;
  transit: Transit | undefined;
}

/**
 * Serves reads without locks. It notes where each block is at one moment and reads it from there; if the SSD no
 * longer has what was noted, it looks again.
 */
export class Reader {
  private readonly promotions: Promotions;

  constructor(
    private readonly parts: Uses<
      'clock' | 'settings' | 'blockBytes' | 'table' | 'ram' | 'ssd' | 'loader' | 'residency'
    >,
    private readonly admitter: Admitter,
    private readonly ahead: ReadAhead,
  ) {
    this.promotions = new Promotions(parts.ram.frames);
  }

  /** Returns nothing if the RAM tier had it all. */
  read(piece: Piece, into: Uint8Array): Promise<void> | undefined {
    const served = piece.isAligned ? this.readBlocks(piece, into, true) : this.readUnaligned(piece, into);
    if (!this.ahead.wantsContent(piece)) return served;
    if (served) return served.then(() => this.ahead.noteContent(piece, into));
    this.ahead.noteContent(piece, into);
    return undefined;
  }

  private async readUnaligned(piece: Piece, into: Uint8Array): Promise<void> {
    const blocks = ioBuffers.take(piece.blocks * this.parts.blockBytes);
    try {
      await this.readBlocks(piece, blocks, true);
      into.set(blocks.subarray(piece.skipBytes, piece.skipBytes + piece.lengthBytes));
    } finally {
      ioBuffers.give(blocks);
    }
  }

  private readBlocks(piece: Piece, into: Uint8Array, isFirstTry: boolean): Promise<void> | undefined {
    const { table, ram, residency, blockBytes } = this.parts;
    const usesCache = this.parts.settings.mode !== 'pass-through';
    const usesSsd = usesCache && !this.parts.ssd.device.detour.isTaken;
    const informsPolicy = usesCache && isFirstTry;
    let versions: Version[] | undefined;
    let misses: Miss[] | undefined;
    let isInRamOnly = false;
    if (informsPolicy) residency.policy.observe?.(piece);
    for (let index = 0; index < piece.blocks; index++) {
      const key = piece.key + index;
      const entry = table.find(key);
      const frame = usesCache ? ram.find(key) : -1;
      if (frame >= 0) {
        into.set(ram.view(frame), index * blockBytes);
        this.noteRamHit(piece, frame, entry >= 0);
        isInRamOnly ||= entry < 0;
      } else {
        const isOnSsd = entry >= 0 && (usesSsd || table.is(entry, DIRTY));
        const version = isOnSsd ? table.versionOf(entry, index * blockBytes) : undefined;
        if (version) {
          versions ??= [];
          versions.push(version);
        }
        if (!version || hasSectorsBeyond(piece.gapsIn(index), version.gaps)) {
          misses ??= [];
          misses.push({ key, partial: version, transit: undefined });
        }
      }
      if (informsPolicy) residency.touch(entry, key, piece, frame >= 0);
    }
    if (isInRamOnly) this.offerFromRam(piece);
    const turn = informsPolicy ? this.ahead.noteRead(piece, !misses) : undefined;
    if (turn) return this.readAfter(turn, piece, into);
    if (misses) return this.readWithMisses(piece, into, versions ?? [], misses, isFirstTry);
    return versions && this.readFromSsd(piece, into, versions);
  }

  private async readAfter(turn: Promise<void>, piece: Piece, into: Uint8Array): Promise<void> {
    const startMs = this.parts.clock.nowMs();
    await turn;
    this.noteWait(piece, startMs);
    await this.readBlocks(piece, into, false);
  }

  private noteWait(piece: Piece, startMs: number): void {
    const nowMs = this.parts.clock.nowMs();
    piece.volume.home.lastClientIoMs = nowMs;
    piece.request.usedVolume(nowMs - startMs);
  }

  private noteRamHit(piece: Piece, frame: number, onSsd: boolean): void {
    const { ram } = this.parts;
    if (!piece.sequential) ram.readAhead[frame] = 0;
    if (onSsd) this.promotions.paidOff();
    ram.policy.hit(frame, onSsd, onSsd ? piece.costs.ssdReadMs : piece.costs.backingReadMs);
  }

  /** Blocks that the SSD turned down, or that were read ahead, get another chance each time they are used. */
  private offerFromRam(piece: Piece): void {
    const { ram } = this.parts;
    if (piece.sequential || !this.admitter.defersToDemotion) {
      const isInRam = (key: number): boolean => ram.find(key) >= 0;
      this.admitter.offer(piece.volume, piece, isInRam, (key) => ram.view(ram.find(key)));
    }
    if (!piece.sequential || !this.parts.residency.isFull) return;
    // A scan is done with what it has passed; left here, that would push out blocks that are worth more.
    const passedEndKey = piece.volume.keyAt(piece.offsetBytes + piece.lengthBytes);
    for (let key = piece.key; key < passedEndKey; key++) {
      const frame = ram.find(key);
      if (frame >= 0 && ram.readAhead[frame]) ram.remove(frame);
    }
  }

  private async readFromSsd(piece: Piece, into: Uint8Array, versions: readonly Version[]): Promise<void> {
    piece.request.usedSsd();
    if (this.parts.loader.judgeLoad(versions, await this.parts.ssd.load(versions, into)))
      this.promote(piece, into, versions);
    else await this.readBlocks(piece, into, false);
  }

  private async readWithMisses(
    piece: Piece,
    into: Uint8Array,
    versions: readonly Version[],
    misses: readonly Miss[],
    isFirstTry: boolean,
  ): Promise<void> {
    const startMs = this.parts.clock.nowMs();
    const transits = this.findTransits(piece, misses, isFirstTry);
    const arrivals = transits.flatMap((transit) => transit.arrival ?? []);
    if (versions.length > 0) piece.request.usedSsd();
    // Nothing may still be writing into the client's buffer when this returns, so all must settle.
    const [loaded, ...fetched] = await Promise.allSettled([
      versions.length === 0 || this.parts.loader.loadOrFail(versions, into),
      ...arrivals,
    ]);
    if (arrivals.length > 0) this.noteWait(piece, startMs);
    const failedFetch = fetched.find((result) => result.status === 'rejected');
    const isComplete = loaded.status === 'fulfilled' && loaded.value && !failedFetch;
    if (isComplete) for (const miss of misses) this.fill(piece, into, miss);
    for (const transit of transits) transit.release();

    if (loaded.status === 'rejected') throw loaded.reason;
    // The first try may have failed on a sector that only a wider or a shared read touched.
    if (failedFetch && !isFirstTry) throw failedFetch.reason;
    if (isComplete) this.promote(piece, into, versions);
    else await this.readBlocks(piece, into, false);
  }

  /** Gives each miss a transit, sharing those under way. Returns them all, retained. */
  private findTransits(piece: Piece, misses: readonly Miss[], isFirstTry: boolean): Transit[] {
    const transits: Transit[] = [];
    const alone: Miss[] = [];
    for (const miss of misses) {
      miss.transit = isFirstTry ? piece.volume.transits.holding(miss.key) : undefined;
      if (!miss.transit) alone.push(miss);
      else if (!transits.includes(miss.transit)) transits.push(miss.transit);
    }
    for (const transit of transits) transit.retain();
    if (alone.length === 0) return transits;
    const own = this.ahead.fetchMiss(piece, alone[0].key, alone[alone.length - 1].key + 1, isFirstTry);
    for (const miss of alone) miss.transit = own;
    return [...transits, own];
  }

  private fill(piece: Piece, into: Uint8Array, { key, partial, transit }: Miss): void {
    const { blockBytes, table } = this.parts;
    const fetched = (transit as Transit).view(key);
    const positionBytes = (key - piece.key) * blockBytes;
    if (!partial) {
      into.set(fetched, positionBytes);
      return;
    }
    const block = into.subarray(positionBytes, positionBytes + blockBytes);
    forEachSectorRun(partial.gaps, true, blockBytes, (start, end) => block.set(fetched.subarray(start, end), start));
    if (table.isCurrent(partial)) this.admitter.complete(piece.volume, narrow(piece, key, 1), block);
  }

  private promote(piece: Piece, into: Uint8Array, versions: readonly Version[]): void {
    const { table, ram, ssd } = this.parts;
    if (!this.admitter.isOpen || versions.length === 0) return;
    const isRationed = ram.isFull && ram.policy.isCostAware;
    if (piece.sequential ? ram.isFull : isRationed && !this.promotions.allows(versions.length)) return;
    for (const version of versions) {
      if (version.gaps !== NO_GAPS || !table.isCurrent(version)) continue;
      this.admitter.keepInRam(piece.volume, version.key, ssd.device.blocksOf(into, version.positionBytes, 1), false);
    }
  }
}
