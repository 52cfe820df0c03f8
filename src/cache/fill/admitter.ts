import { volumeIdOf } from '../../base/io/block-key.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Access } from '../../policies/policy.js';
import { NO_GAPS } from '../core/sectors.js';
import type { Uses } from '../parts.js';
import { Parcel } from '../ssd/ssd-write.js';
import type { WriteLimit } from '../ssd/write-limit.js';
import { ADMISSION_BACKLOG_BYTES } from '../tuning.js';
import { Transit } from '../volume/in-flight.js';
import { forEachRun, narrow } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';

/** Returns a block's content, which must be its newest at the moment of the call. */
export type BlockSource = (key: number) => Uint8Array;

/** Puts blocks that were read into the RAM tier and, in the background, on the SSD. */
export class Admitter {
  private backlogBytes = 0;

  constructor(
    private readonly parts: Uses<
      'tasks' | 'settings' | 'blockBytes' | 'pieceBlocks' | 'volumes' | 'table' | 'ram' | 'ssd' | 'residency'
    >,
    private readonly writeLimit: WriteLimit,
  ) {}

  /** While it is not, no block may be fetched unasked: the mapping that says it is dirty may not be loaded yet. */
  get isOpen(): boolean {
    const { settings, tasks, ssd } = this.parts;
    return settings.mode !== 'pass-through' && !tasks.isClosing && ssd.pool.isOpen;
  }

  /** Whether the policy wants to see blocks when they leave RAM rather than now. */
  get defersToDemotion(): boolean {
    const { residency, ram } = this.parts;
    return residency.policy.admitsOnDemotion === true && residency.isFull && ram.frames > 0;
  }

  /** `odds`: of its being read, against those of a block that a client has asked for. */
  keepInRam(volume: Volume, key: number, block: Uint8Array, isReadAhead: boolean, odds = 1): void {
    const { ram, table } = this.parts;
    if (ram.frames === 0 || ram.find(key) >= 0) return;
    const victim = ram.isFull ? ram.policy.evict() : -1;
    if (victim >= 0 && this.parts.residency.policy.admitsOnDemotion) this.demote(victim);
    const frame = ram.store(victim, key, block, isReadAhead);
    const onSsd = table.find(key) >= 0;
    const costs = volume.costs.forPolicy;
    ram.policy.insert(frame, onSsd, onSsd ? costs.ssdReadMs : costs.backingReadMs * odds);
  }

  /** Offers the policy those blocks of an access that `isAvailable` vouches for and the SSD lacks. */
  offer(volume: Volume, access: Access, isAvailable: (key: number) => boolean, source: BlockSource): void {
    this.forEachUncached(volume, access, isAvailable, (run) => {
      if (this.canStore(volume) && this.parts.residency.admits(run)) void this.store(volume, run, source);
      else if (run.cause === 'read') volume.counters.bypassedBlocks += run.blocks;
    });
  }

  /** Like `offer`, without asking the policy. */
  async insist(
    volume: Volume,
    access: Access,
    isAvailable: (key: number) => boolean,
    source: BlockSource,
  ): Promise<void> {
    const stores: Promise<void>[] = [];
    this.forEachUncached(volume, access, isAvailable, (run) => {
      if (this.canStore(volume)) stores.push(this.store(volume, run, source));
    });
    await Promise.all(stores);
  }

  /** Replaces a block that the SSD holds only in part. */
  complete(volume: Volume, access: Access, block: Uint8Array): void {
    if (this.canStore(volume) && this.isStorable(volume, access.key)) void this.store(volume, access, () => block);
  }

  private forEachUncached(
    volume: Volume,
    access: Access,
    isAvailable: (key: number) => boolean,
    visit: (run: Access) => void,
  ): void {
    const { table, pieceBlocks } = this.parts;
    const isWanted = (key: number): boolean => table.find(key) < 0 && isAvailable(key) && this.isStorable(volume, key);
    forEachRun(access.key, access.key + access.blocks, pieceBlocks, isWanted, (key, blocks) =>
      visit(narrow(access, key, blocks)),
    );
  }

  private isStorable(volume: Volume, key: number): boolean {
    return key < volume.wholeEndKey && !volume.isBeingWritten(key) && !volume.transits.isAdmitting(key);
  }

  private canStore(volume: Volume): boolean {
    const hasRoom = this.backlogBytes < ADMISSION_BACKLOG_BYTES && this.writeLimit.allowsCopies;
    return hasRoom && this.isOpen && this.parts.ssd.acceptsBlocks && !volume.home.lostWrites;
  }

  private demote(frame: number): void {
    const { ram, volumes } = this.parts;
    const key = ram.keys[frame];
    const volume = volumes.find((candidate) => candidate.id === volumeIdOf(key));
    if (!volume || ram.readAhead[frame]) return;
    const isAvailable = (): boolean => true;
    this.offer(volume, volume.accessTo('demotion', key, 1), isAvailable, () => ram.view(frame));
  }

  /** Never rejects: a block that could not be cached is still on its volume. */
  private async store(volume: Volume, access: Access, source: BlockSource): Promise<void> {
    const { parts } = this;
    const { pool, device, packer } = parts.ssd;
    const transit = new Transit(access.key, access.blocks, parts.blockBytes, true);
    for (let key = access.key; key < access.key + access.blocks; key++) transit.view(key).set(source(key));
    volume.transits.add(transit);
    this.backlogBytes += transit.data.length;
    parts.tasks.begin();
    const parcel = new Parcel(device, pool, transit.data);
    const compressed = packer.compress(parcel, access);
    if (compressed) await compressed;
    const isWritten = await parcel.write(true).catch(() => false);
    if (isWritten && device.failure === undefined) this.mapFresh(volume, access, transit, parcel);
    parcel.finish();
    parts.residency.makeRoom();
    this.backlogBytes -= transit.data.length;
    volume.transits.remove(transit);
    parts.tasks.end();
  }

  /** Leaves out the blocks that a write has overtaken. */
  private mapFresh(volume: Volume, access: Access, transit: Transit, parcel: Parcel): void {
    const { ssd, table, residency } = this.parts;
    for (let key = access.key; key < access.key + access.blocks && table.freeEntries > 0; key++) {
      if (!transit.isFresh(key) || volume.isBeingWritten(key)) continue;
      const old = table.find(key);
      const entry = ssd.map(volume, key, parcel.placeOf(key - access.key), NO_GAPS, table.is(old, DIRTY));
      if (old >= 0) continue;
      volume.counters.admittedBlocks++;
      residency.tellRam(volume, key, true);
      residency.adopt(entry, access);
    }
  }
}
