import { panicIfBug } from '../../base/assert.js';
import { volumeIdOf } from '../../base/io/block-key.js';
import { MIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Access } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';
import { NO_GAPS } from '../core/sectors.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { SpaceManager } from '../space/space-manager.js';
import type { JournaledMapping } from '../ssd/journaled-mapping.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { SsdWrite } from '../ssd/ssd-write.js';
import type { BlockTable } from '../table/block-table.js';
import { InFlightBuffer } from '../volume/in-flight.js';
import { forEachRun, narrow } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';

/** Admissions are skipped while this much is already on its way to the SSD. */
export const ADMISSION_BACKLOG_BYTES = 16 * MIB;

/** Where admitted blocks are copied from. A block that it has must be the newest version at the time of the call. */
export interface BlockSource {
  has(key: number): boolean;
  view(key: number): Uint8Array;
}

/** Puts blocks that were read into the RAM tier and, in the background, on the SSD. */
export class Admitter {
  private backlogBytes = 0;

  constructor(
    private readonly context: EngineContext,
    private readonly volumes: readonly Volume[],
    private readonly table: BlockTable,
    private readonly ram: RamTier,
    private readonly ssd: SsdTier,
    private readonly mapping: JournaledMapping,
    private readonly space: SpaceManager,
  ) {}

  /** While the mapping loads nothing may be prefetched, because a segment not yet loaded may say that it is dirty. */
  get isEnabled(): boolean {
    const { settings, tasks } = this.context;
    return settings.mode !== 'pass-through' && !tasks.isClosing && this.ssd.isLoaded;
  }

  /** Whether the policy wants to see blocks when they leave RAM rather than now. */
  get defersToDemotion(): boolean {
    return this.space.admitsOnDemotion && this.space.isFull && this.ram.frames > 0;
  }

  /** `odds` is the block's chance of being read, where a block that a client has asked for has 1. */
  keepInRam(volume: Volume, key: number, block: Uint8Array, isPrefetched: boolean, odds = 1): void {
    const { ram } = this;
    if (ram.frames === 0 || ram.find(key) >= 0) return;
    const onEvict = this.space.admitsOnDemotion ? this.demote : undefined;
    ram.insert(volume, key, block, { onSsd: this.table.find(key) >= 0, isPrefetched, odds }, onEvict);
  }

  /** Offers the policy those blocks of an access that the source has and the SSD lacks. */
  offer(volume: Volume, access: Access, source: BlockSource): void {
    this.forEachUncached(volume, access, source, (run) => {
      if (this.canStore(volume) && this.space.admits(run)) void this.store(volume, run, source);
      else if (run.cause === 'read') volume.counters.bypassedBlocks += run.blocks;
    });
  }

  /** Like `offer`, without asking the policy. */
  async admit(volume: Volume, access: Access, source: BlockSource): Promise<void> {
    const stores: Promise<void>[] = [];
    this.forEachUncached(volume, access, source, (run) => {
      if (this.canStore(volume)) stores.push(this.store(volume, run, source));
    });
    await Promise.all(stores);
  }

  /** Replaces a block that the SSD holds only in part. */
  completePartial(volume: Volume, access: Access, block: Uint8Array): void {
    if (!this.canStore(volume) || !this.isStorable(volume, access.key)) return;
    void this.store(volume, access, { view: () => block });
  }

  private forEachUncached(volume: Volume, access: Access, source: BlockSource, visit: (run: Access) => void): void {
    const isWanted = (key: number): boolean =>
      this.table.find(key) < 0 && this.isStorable(volume, key) && source.has(key);
    forEachRun(access.key, access.key + access.blocks, this.context.maxWriteBlocks, isWanted, (key, blocks) =>
      visit(narrow(access, key, blocks)),
    );
  }

  private isStorable(volume: Volume, key: number): boolean {
    return key < volume.wholeEndKey && !volume.isBeingWritten(key) && !volume.inFlight.isAdmitting(key);
  }

  private canStore(volume: Volume): boolean {
    const hasRoom = this.backlogBytes < ADMISSION_BACKLOG_BYTES && this.ssd.acceptsCleanBlocks;
    return hasRoom && this.isEnabled && !volume.backing.lostWrites;
  }

  private readonly demote = (key: number, block: Uint8Array): void => {
    const volume = this.volumes.find((candidate) => candidate.id === volumeIdOf(key));
    if (volume) this.offer(volume, volume.accessTo('demotion', key, 1), { has: () => true, view: () => block });
  };

  /** It copies the blocks before it returns. A device's error is not passed on, as the backing disk still has them. */
  private store(volume: Volume, access: Access, source: Pick<BlockSource, 'view'>): Promise<void> {
    return this.context.tasks.run(async () => {
      const buffer = new InFlightBuffer(access.key, access.blocks, this.context.blockBytes, true);
      for (let key = access.key; key < access.key + access.blocks; key++) buffer.view(key).set(source.view(key));
      volume.inFlight.add(buffer);
      this.backlogBytes += buffer.data.length;
      const ssdWrite = this.ssd.beginWrite(buffer.data);
      const compressed = ssdWrite.compress(access);
      if (compressed) await compressed;
      const isWritten = await ssdWrite.write(true).catch(panicIfBug);
      if (isWritten && this.ssd.failure === undefined) this.mapFresh(volume, access, buffer, ssdWrite);
      ssdWrite.finish();
      this.space.makeRoom();
      this.backlogBytes -= buffer.data.length;
      volume.inFlight.remove(buffer);
    });
  }

  /** Leaves out the blocks that a client has written meanwhile, or is writing. */
  private mapFresh(volume: Volume, access: Access, buffer: InFlightBuffer, ssdWrite: SsdWrite): void {
    const { mapping, table, space } = this;
    for (let key = access.key; key < access.key + access.blocks && table.freeEntries > 0; key++) {
      if (!buffer.has(key) || volume.isBeingWritten(key)) continue;
      const old = table.find(key);
      const entry = mapping.map(volume, key, ssdWrite.locationOf(key - access.key), NO_GAPS, table.is(old, DIRTY));
      if (old >= 0) continue;
      space.noteAdmitted(volume, key);
      space.place(entry, access);
    }
  }
}
