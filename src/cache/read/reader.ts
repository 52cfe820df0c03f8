import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { DIRTY } from '../../mapping/columns.js';
import type { EngineContext } from '../core/context.js';
import { forEachSectorRun, hasSectorsBeyond, NO_GAPS } from '../core/sectors.js';
import type { Admitter, BlockSource } from '../fill/admitter.js';
import type { Prefetcher } from '../prefetch/prefetcher.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { SpaceManager } from '../space/space-manager.js';
import type { SsdReader } from '../space/ssd-reader.js';
import type { BlockTable, BlockVersion } from '../table/block-table.js';
import type { InFlightBuffer } from '../volume/in-flight.js';
import { narrow, type Subrequest } from '../volume/request.js';
import { PromotionLimiter } from './promotion-limiter.js';

/** A block that the backing disk must supply, in whole or around the sectors that the SSD has. */
interface Miss {
  readonly key: number;
  readonly partial: BlockVersion | undefined;
  buffer: InFlightBuffer | undefined;
}

/**
 * Serves reads without locks. It notes where each block is at one moment and reads it from there. If the SSD no longer
 * has what was noted, it looks again.
 */
export class Reader {
  private readonly promotions: PromotionLimiter;
  private readonly intactInRam: BlockSource;

  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly ram: RamTier,
    private readonly ssdReader: SsdReader,
    private readonly space: SpaceManager,
    private readonly admitter: Admitter,
    private readonly prefetcher: Prefetcher,
  ) {
    this.promotions = new PromotionLimiter(ram.frames);
    this.intactInRam = { has: (key) => ram.findIntact(key) >= 0, view: (key) => ram.view(ram.find(key)) };
  }

  /** Returns nothing if the RAM tier had it all. */
  read(subrequest: Subrequest, into: Uint8Array): Promise<void> | undefined {
    const { prefetcher } = this;
    const served = subrequest.isAligned
      ? this.readBlocks(subrequest, into, true)
      : this.readUnaligned(subrequest, into);
    if (!prefetcher.wantsContent(subrequest)) return served;
    if (served) return served.then(() => prefetcher.noteContent(subrequest, into));
    prefetcher.noteContent(subrequest, into);
    return undefined;
  }

  /** For an aligned read whose first try failed. The policy and the prefetcher have heard of it already. */
  readAgain(subrequest: Subrequest, into: Uint8Array): Promise<void> | undefined {
    return this.readBlocks(subrequest, into, false);
  }

  /** For an aligned read whose blocks are all both in RAM and on the SSD. */
  copyFromRam(subrequest: Subrequest, into: Uint8Array): void {
    for (let index = 0; index < subrequest.blocks; index++) {
      this.copyFrame(subrequest, this.ram.find(subrequest.key + index), true, into, index);
    }
  }

  private copyFrame(subrequest: Subrequest, frame: number, onSsd: boolean, into: Uint8Array, index: number): void {
    into.set(this.ram.view(frame), index * subrequest.blockBytes);
    this.ram.noteHit(subrequest.volume, frame, onSsd, subrequest.sequential);
    if (onSsd) this.promotions.noteRamHit();
  }

  private async readUnaligned(subrequest: Subrequest, into: Uint8Array): Promise<void> {
    const blocks = ioBuffers.take(subrequest.blocks * this.context.blockBytes);
    try {
      await this.readBlocks(subrequest, blocks, true);
      into.set(blocks.subarray(subrequest.skipBytes, subrequest.skipBytes + subrequest.lengthBytes));
    } finally {
      ioBuffers.give(blocks);
    }
  }

  private readBlocks(subrequest: Subrequest, into: Uint8Array, isFirstTry: boolean): Promise<void> | undefined {
    const { table, ram, space } = this;
    const { blockBytes, settings } = this.context;
    const usesCache = settings.mode !== 'pass-through';
    const readsCleanFromSsd = usesCache && this.ssdReader.servesCleanBlocks;
    const informsPolicy = usesCache && isFirstTry;
    let versions: BlockVersion[] | undefined;
    let misses: Miss[] | undefined;
    let isInRamOnly = false;
    if (informsPolicy) space.policy.observe(subrequest);
    for (let index = 0; index < subrequest.blocks; index++) {
      const key = subrequest.key + index;
      const entry = table.find(key);
      const frame = usesCache ? ram.find(key) : -1;
      if (frame >= 0) {
        this.copyFrame(subrequest, frame, entry >= 0, into, index);
        isInRamOnly ||= entry < 0;
      } else {
        const isOnSsd = entry >= 0 && (readsCleanFromSsd || table.is(entry, DIRTY));
        const version = isOnSsd ? table.versionOf(entry, index * blockBytes) : undefined;
        if (version) {
          versions ??= [];
          versions.push(version);
        }
        if (!version || hasSectorsBeyond(subrequest.gapsIn(index), version.gaps)) {
          misses ??= [];
          misses.push({ key, partial: version, buffer: undefined });
        }
      }
      if (informsPolicy) space.noteAccess(entry, key, subrequest, frame >= 0);
    }
    if (isInRamOnly) this.offerFromRam(subrequest);
    const prefetching = informsPolicy ? this.prefetcher.noteRead(subrequest, !misses) : undefined;
    if (prefetching) return this.readAfter(prefetching, subrequest, into);
    if (misses) return this.readWithMisses(subrequest, into, versions ?? [], misses, isFirstTry);
    return versions && this.readFromSsd(subrequest, into, versions);
  }

  private async readAfter(prefetching: Promise<void>, subrequest: Subrequest, into: Uint8Array): Promise<void> {
    const startMs = this.context.clock.nowMs();
    await prefetching;
    this.noteWait(subrequest, startMs);
    await this.readBlocks(subrequest, into, false);
  }

  private noteWait({ volume, request }: Subrequest, startMs: number): void {
    const nowMs = this.context.clock.nowMs();
    volume.backing.noteClientIo(nowMs);
    request.usedVolume(nowMs - startMs);
  }

  /** Blocks that the SSD turned down, or that were prefetched, get another chance each time they are used. */
  private offerFromRam(subrequest: Subrequest): void {
    const { ram, admitter } = this;
    const { volume, sequential } = subrequest;
    if (sequential || !admitter.defersToDemotion) admitter.offer(volume, subrequest, this.intactInRam);
    if (!sequential || !this.space.isFull) return;
    // A scan is done with what it has passed. Left in RAM, that would push out blocks that are worth more.
    const passedEndKey = volume.keyAt(subrequest.offsetBytes + subrequest.lengthBytes);
    for (let key = subrequest.key; key < passedEndKey; key++) {
      const frame = ram.find(key);
      if (frame >= 0 && ram.isPrefetched(frame)) ram.remove(frame);
    }
  }

  private async readFromSsd(subrequest: Subrequest, into: Uint8Array, versions: BlockVersion[]): Promise<void> {
    subrequest.request.usedSsd();
    if (await this.ssdReader.readOrFail(versions, into)) this.promote(subrequest, into, versions);
    else await this.readBlocks(subrequest, into, false);
  }

  private async readWithMisses(
    subrequest: Subrequest,
    into: Uint8Array,
    versions: readonly BlockVersion[],
    misses: readonly Miss[],
    isFirstTry: boolean,
  ): Promise<void> {
    const startMs = this.context.clock.nowMs();
    const buffers = this.fetchMisses(subrequest, misses, isFirstTry);
    const fetches = buffers.flatMap((buffer) => buffer.filled ?? []);
    if (versions.length > 0) subrequest.request.usedSsd();
    // Nothing may still be writing into the client's buffer when this returns, so all must settle.
    const [fromSsd, ...fetched] = await Promise.allSettled([
      versions.length === 0 || this.ssdReader.readOrFail(versions, into),
      ...fetches,
    ]);
    if (fetches.length > 0) this.noteWait(subrequest, startMs);
    const failedFetch = fetched.find((result) => result.status === 'rejected');
    const isComplete = fromSsd.status === 'fulfilled' && fromSsd.value && !failedFetch;
    if (isComplete) for (const miss of misses) this.copyMiss(subrequest, into, miss);
    for (const buffer of buffers) buffer.release();

    if (fromSsd.status === 'rejected') throw fromSsd.reason;
    // The first try may have failed on a sector that only a widened or a shared read touched, so it is tried again.
    if (failedFetch && !isFirstTry) throw failedFetch.reason;
    if (isComplete) this.promote(subrequest, into, versions);
    else await this.readBlocks(subrequest, into, false);
  }

  /** Gives each miss a buffer, sharing the fetches under way. The caller releases all that are returned. */
  private fetchMisses(subrequest: Subrequest, misses: readonly Miss[], isFirstTry: boolean): InFlightBuffer[] {
    const shared: InFlightBuffer[] = [];
    const alone: Miss[] = [];
    for (const miss of misses) {
      miss.buffer = isFirstTry ? subrequest.volume.inFlight.find(miss.key) : undefined;
      if (!miss.buffer) alone.push(miss);
      else if (!shared.includes(miss.buffer)) shared.push(miss.buffer);
    }
    for (const buffer of shared) buffer.retain();
    if (alone.length === 0) return shared;
    const own = this.prefetcher.fetchMiss(subrequest, alone[0].key, alone[alone.length - 1].key + 1, isFirstTry);
    for (const miss of alone) miss.buffer = own;
    return [...shared, own];
  }

  private copyMiss(subrequest: Subrequest, into: Uint8Array, { key, partial, buffer }: Miss): void {
    const { blockBytes } = this.context;
    const fetched = (buffer as InFlightBuffer).view(key);
    const positionBytes = (key - subrequest.key) * blockBytes;
    if (!partial) {
      into.set(fetched, positionBytes);
      return;
    }
    const block = into.subarray(positionBytes, positionBytes + blockBytes);
    forEachSectorRun(partial.gaps, true, blockBytes, (start, end) => block.set(fetched.subarray(start, end), start));
    if (this.table.isCurrent(partial))
      this.admitter.completePartial(subrequest.volume, narrow(subrequest, key, 1), block);
  }

  /** Copies blocks that were read from the SSD into the RAM tier. */
  promote({ volume, sequential }: Subrequest, into: Uint8Array, versions: readonly BlockVersion[]): void {
    const { table, ram, admitter } = this;
    if (!admitter.isEnabled || versions.length === 0) return;
    if (ram.isFull && (sequential || (ram.isCostAware && !this.promotions.allows(versions.length)))) return;
    for (const version of versions) {
      const { key, gaps, positionBytes } = version;
      if (gaps !== NO_GAPS || !table.isCurrent(version)) continue;
      admitter.keepInRam(volume, key, into.subarray(positionBytes, positionBytes + this.context.blockBytes), false);
    }
  }
}
