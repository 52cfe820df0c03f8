import { DIRTY, MAPPED } from '../../mapping/columns.js';
import { Journal } from '../../mapping/journal.js';
import type { Recovered } from '../../mapping/recovery.js';
import { blocksOf, cellsOf, type SlotLocation, ZEROES } from '../../mapping/shape.js';
import type { Geometry, MappingStore } from '../../mapping/store.js';
import { type BlockTable, CLEANING, LOST, REFUSED, UNLOGGED, type Version } from '../table/block-table.js';
import type { Volume } from '../volume/volume.js';
import { Packer } from './compressor.js';
import { RecentDrops } from './recent-drops.js';
import type { SlotDevice } from './slot-device.js';
import { SlotPool } from './slot-pool.js';

/** Changes to what the SSD holds, each made in the table, the journal and the slot pool together. */
export class SsdTier {
  readonly journal: Journal;
  readonly pool: SlotPool;
  readonly packer: Packer;
  /** Dirty entries that a failed flush of the SSD left in doubt. No FLUSH succeeds before they are home. */
  readonly doubtful = new Set<number>();
  private readonly drops = new RecentDrops();

  constructor(
    readonly table: BlockTable,
    readonly device: SlotDevice,
    store: MappingStore,
    geometry: Geometry,
    recovered: Recovered,
    reserve: number,
    private readonly startsColdAfterCrash: boolean,
  ) {
    this.journal = new Journal(table.columns, store, () => this.syncSlots(), recovered);
    this.pool = new SlotPool(geometry, reserve, this.journal, device.detour);
    this.packer = new Packer(device);
  }

  get acceptsBlocks(): boolean {
    const { device, journal, pool } = this;
    return device.failure === undefined && !device.detour.isTaken && journal.failure === undefined && pool.isOpen;
  }

  get storedBytes(): number {
    return this.pool.cells.liveCells * this.device.cellBytes;
  }

  /** An entry's share of its slot, which grows as the other blocks of its pack leave. */
  storedBytesOf(entry: number): number {
    const { slots, shapes } = this.table.columns;
    if (shapes[entry] === ZEROES) return 0;
    const users = Math.min(this.pool.cells.usersOf(slots[entry]), blocksOf(shapes[entry]));
    return (cellsOf(shapes[entry], this.pool.blockCells) * this.device.cellBytes) / users;
  }

  /** These blocks' writes may not have reached the SSD. */
  doubt(keys: readonly number[]): void {
    for (const entry of keys.map((key) => this.table.find(key)))
      if (this.table.is(entry, DIRTY)) this.doubtful.add(entry);
  }

  /**
   * Reads versions into a buffer. Returns those that it could not deliver: they have been replaced meanwhile, or
   * are bad and still current.
   */
  async load(versions: readonly Version[], into: Uint8Array): Promise<readonly Version[]> {
    const reuses = this.pool.reuses;
    let bad = await this.device.read(versions, into);
    // One at a time, so that a bad sector condemns only its own block.
    if (bad.length > 0) bad = (await Promise.all(bad.map((version) => this.device.read([version], into)))).flat();
    if (reuses === this.pool.reuses) return bad;
    return versions.filter((version) => bad.includes(version) || !this.table.isCurrent(version));
  }

  /** Points a block at the slot that now holds it, and returns its entry. */
  map(volume: Volume, key: number, { slot, shape, checksum }: SlotLocation, gaps: bigint, isDirty: boolean): number {
    const { table } = this;
    const { columns } = table;
    let entry = table.find(key);
    const oldSlot = entry < 0 ? -1 : columns.slots[entry];
    const oldShape = columns.shapes[Math.max(entry, 0)];
    if (entry < 0) entry = table.create(key);
    // The journal may call a block clean only when the volume's copy can no longer change.
    const isLoggable = isDirty || !volume.home.hasUnsyncedWrites;
    if (!isLoggable && oldSlot >= 0) this.unlog(entry);
    columns.slots[entry] = slot;
    columns.shapes[entry] = shape;
    columns.checksums[entry] = checksum;
    this.pool.use(slot, shape);
    columns.setGaps(entry, gaps);
    if (isLoggable) {
      if (table.is(entry, UNLOGGED)) volume.unlogged.delete(entry);
      table.change(entry, isDirty ? MAPPED | DIRTY : MAPPED, CLEANING | LOST | REFUSED | UNLOGGED);
      this.journal.recordSet(entry);
    } else {
      table.change(entry, MAPPED | UNLOGGED, 0);
      volume.unlogged.set(entry, volume.home.writtenMark);
    }
    if (oldSlot >= 0) this.pool.leave(oldSlot, oldShape);
    return entry;
  }

  /** Takes an entry out of the journal, while it goes on serving reads. */
  unlog(entry: number): void {
    const volume = this.table.volumeOf(entry);
    if (this.table.is(entry, UNLOGGED)) {
      volume?.unlogged.delete(entry);
      return;
    }
    this.table.change(entry, UNLOGGED, 0);
    this.journal.recordDrop(entry);
    this.drops.note(this.table.keys[entry], this.journal.lastSequence);
  }

  /** Resolves once no crash can bring back the entries of these blocks that were dropped or unlogged. */
  async dropped(key: number, blocks: number): Promise<void> {
    if (!this.startsColdAfterCrash) await this.journal.synced(this.drops.lastSequenceOf(key, blocks));
  }

  /** Unlogs clean blocks that are likely to be written soon. `logSynced` takes them back if they are not. */
  unlogAhead(volume: Volume, key: number, endKey: number): void {
    if (this.startsColdAfterCrash) return;
    for (const entry of this.table.entriesOf(key, Math.min(endKey, volume.endKey))) {
      if (this.table.is(entry, DIRTY | UNLOGGED)) continue;
      this.unlog(entry);
      volume.unlogged.set(entry, 0);
    }
    // A write that depends on it waits for it, and sees the error.
    this.dropped(key, endKey - key).catch(() => {});
  }

  /** Journals the clean entries whose home copies a sync has just made durable. */
  logSynced(volume: Volume): void {
    for (const [entry, mark] of volume.unlogged) {
      if (mark > volume.home.syncedMark) continue;
      if (volume.tails.covers(this.table.keys[entry])) continue;
      volume.unlogged.delete(entry);
      this.table.change(entry, 0, UNLOGGED);
      this.journal.recordSet(entry);
    }
  }

  markClean(entry: number): void {
    this.table.change(entry, 0, DIRTY | CLEANING | LOST | REFUSED);
    this.journal.recordClean(entry);
    this.doubtful.delete(entry);
  }

  unmap(entry: number): void {
    this.unlog(entry);
    this.pool.leave(this.table.columns.slots[entry], this.table.columns.shapes[entry]);
    this.table.delete(entry);
    this.doubtful.delete(entry);
  }

  private async syncSlots(): Promise<boolean> {
    if (await this.device.sync()) return true;
    this.doubt(this.journal.untrustedDirtyKeys());
    return false;
  }
}
