import { assert, panicIfBug } from '../../base/assert.js';
import { MAX_VOLUMES } from '../../base/io/block-key.js';
import { DIRTY, MAPPED } from '../../mapping/columns.js';
import type { Journal } from '../../mapping/journal.js';
import { APPENDED, type JournalWaiter, TRUSTED } from '../../mapping/journal-stages.js';
import type { SlotLocation } from '../../mapping/shape.js';
import type { BlockTable } from '../table/block-table.js';
import { CLEANING, DIRTY_ONLY, UNJOURNALED } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import { LogTails } from './log-tails.js';
import { RecentDrops } from './recent-drops.js';
import type { SlotPool } from './slot-pool.js';

interface VolumeRecords {
  /** The newest journal sequence that a client's FLUSH must cover. */
  lastWriteSequence: number;
  /** UNJOURNALED entries, each with the backing disk's `writeCount` that must be synced before it is journalled. */
  readonly unjournaled: Map<number, number>;
  readonly tails: LogTails;
}

/**
 * Makes each change to the mapping in the table, the journal and the slot pool together, and says when it is durable.
 * It keeps one rule for clean blocks: the journal lists one only while the backing disk durably holds the same bytes.
 */
export class JournaledMapping {
  /** Dirty entries that a failed sync of the SSD may have lost. No FLUSH succeeds before they are written back. */
  private readonly inDoubt = new Set<number>();
  private readonly drops = new RecentDrops();
  private readonly byVolumeId: VolumeRecords[] = new Array(MAX_VOLUMES);

  constructor(
    private readonly table: BlockTable,
    private readonly journal: Journal,
    private readonly pool: SlotPool,
    volumes: readonly Volume[],
    blockBytes: number,
    private readonly startsColdAfterCrash: boolean,
  ) {
    for (const { id } of volumes) {
      const tails = new LogTails(blockBytes, pool.slots);
      this.byVolumeId[id] = { lastWriteSequence: 0, unjournaled: new Map(), tails };
    }
  }

  /** Why the journal cannot be written. */
  get failure(): unknown {
    return this.journal.failure;
  }

  get ssdSyncFailed(): boolean {
    return this.journal.ssdSyncFailed;
  }

  /** Points a block at the slot that now holds it, and returns its entry. */
  map(volume: Volume, key: number, { slot, shape, checksum }: SlotLocation, gaps: bigint, isDirty: boolean): number {
    const { table } = this;
    const { columns } = table;
    const { unjournaled } = this.byVolumeId[volume.id];
    let entry = table.find(key);
    assert(isDirty || !table.is(entry, DIRTY), 'a clean copy never replaces a dirty one');
    const oldSlot = entry < 0 ? -1 : columns.slots[entry];
    const oldShape = columns.shapes[Math.max(entry, 0)];
    if (entry < 0) entry = table.create(key);
    const isJournaled = isDirty || !volume.backing.hasUnsyncedWrites;
    if (!isJournaled && oldSlot >= 0) this.unjournal(entry);
    columns.slots[entry] = slot;
    columns.shapes[entry] = shape;
    columns.checksums[entry] = checksum;
    this.pool.addReference(slot, shape);
    columns.setGaps(entry, gaps);
    if (isJournaled) {
      if (table.is(entry, UNJOURNALED)) unjournaled.delete(entry);
      table.change(entry, isDirty ? MAPPED | DIRTY : MAPPED, DIRTY_ONLY | UNJOURNALED);
      this.journal.recordSet(entry);
    } else {
      table.change(entry, MAPPED | UNJOURNALED, 0);
      unjournaled.set(entry, volume.backing.writeCount);
    }
    if (oldSlot >= 0) this.pool.dropReference(oldSlot, oldShape);
    return entry;
  }

  markClean(entry: number): void {
    assert(this.table.is(entry, CLEANING), 'only the version that was written back becomes clean');
    this.table.change(entry, 0, DIRTY | DIRTY_ONLY);
    this.journal.recordClean(entry);
    this.inDoubt.delete(entry);
  }

  unmap(entry: number): void {
    const { table } = this;
    if (table.is(entry, DIRTY)) this.recordDrop(entry);
    else this.unjournal(entry);
    this.pool.dropReference(table.columns.slots[entry], table.columns.shapes[entry]);
    table.delete(entry);
    this.inDoubt.delete(entry);
  }

  /** Takes a range's clean blocks out of the journal before a write changes the disk. They serve reads meanwhile. */
  unjournalCleanBlocks(key: number, endKey: number): void {
    for (const entry of this.table.entriesOf(key, endKey)) if (!this.table.is(entry, DIRTY)) this.unjournal(entry);
  }

  /** If a write continues a log, unjournals the clean blocks ahead of it, so that the next need not wait for that. */
  followLogTail(volume: Volume, key: number, endKey: number, nowMs: number): void {
    const { tails, unjournaled } = this.byVolumeId[volume.id];
    const ahead = tails.follow(key, endKey, volume.backing.syncedWriteCount, nowMs);
    if (!ahead || this.startsColdAfterCrash) return;
    for (const entry of this.table.entriesOf(ahead[0], Math.min(ahead[1], volume.endKey))) {
      if (this.table.is(entry, DIRTY | UNJOURNALED)) continue;
      this.unjournal(entry);
      unjournaled.set(entry, 0);
    }
    // A write that depends on these drops waits for them too, and sees any error.
    this.dropsSynced(ahead[0], ahead[1] - ahead[0]).catch(panicIfBug);
  }

  /** Stops following the logs that were last written at or before that time, and journals their blocks again. */
  closeLogTails(volume: Volume, idleSinceMs: number): void {
    this.byVolumeId[volume.id].tails.close(idleSinceMs);
    this.journalSyncedBlocks(volume);
  }

  hasUnjournaledBlocks(volume: Volume): boolean {
    return this.byVolumeId[volume.id].unjournaled.size > 0;
  }

  /** Journals the clean entries whose copies on the backing disk have become durable. */
  journalSyncedBlocks(volume: Volume): void {
    const { tails, unjournaled } = this.byVolumeId[volume.id];
    for (const [entry, writeCount] of unjournaled) {
      if (writeCount > volume.backing.syncedWriteCount) continue;
      if (tails.covers(this.table.keys[entry])) continue;
      unjournaled.delete(entry);
      this.table.change(entry, 0, UNJOURNALED);
      this.journal.recordSet(entry);
    }
  }

  /** The records made so far carry a client's write or trim, so its reply and the next FLUSH depend on them. */
  noteClientWrite(volume: Volume): void {
    this.byVolumeId[volume.id].lastWriteSequence = this.journal.lastSequence;
  }

  /** Resolves once the volume's writes would survive the daemon's death. No write is acknowledged before that. */
  writesAppended(volume: Volume): Promise<void> {
    return this.journal.appended(this.byVolumeId[volume.id].lastWriteSequence);
  }

  /** The same for a short path. */
  whenWritesAppended(volume: Volume, waiter: JournalWaiter): void {
    this.journal.notify(APPENDED, this.byVolumeId[volume.id].lastWriteSequence, waiter);
  }

  /** Resolves once the volume's writes on the SSD would survive a power cut, unless `ssdSyncFailed`. */
  commitWrites(volume: Volume): Promise<void> {
    return this.journal.trusted(this.byVolumeId[volume.id].lastWriteSequence);
  }

  /** The same for a short path. */
  whenWritesCommitted(volume: Volume, waiter: JournalWaiter): void {
    this.journal.notify(TRUSTED, this.byVolumeId[volume.id].lastWriteSequence, waiter);
  }

  /** Starts that commit for a FLUSH that is likely to come, and which then sees any error. */
  commitWritesSoon(volume: Volume): void {
    this.journal.commitSoon(TRUSTED, this.byVolumeId[volume.id].lastWriteSequence);
  }

  /** Commits every change so far. Recovery then never falls back to an older version of a block. */
  commit(): Promise<void> {
    return this.journal.trusted();
  }

  /** Commits, and lets recovery skip the check of these changes. The slots that they gave up can then be reused. */
  seal(): Promise<void> {
    return this.journal.sealed();
  }

  /** To be called about once a second. */
  tick(isWriteBack: boolean): void {
    for (let id = 0; id < MAX_VOLUMES && !isWriteBack; id++) {
      if (this.byVolumeId[id] && this.table.countsOf(id).dirty === 0) this.journal.noteVolumeClean(id);
    }
    this.journal.tick();
  }

  /** Seals the journal for good. The next start then needs neither the ring nor its copy. */
  close(): Promise<void> {
    return this.journal.close();
  }

  /** Makes the records durable, though not the slots that they name. */
  syncRecords(): Promise<void> {
    return this.journal.synced(this.journal.lastSequence);
  }

  /** Resolves once no crash can bring back the entries of these blocks that were dropped or unjournalled. */
  async dropsSynced(key: number, blocks: number): Promise<void> {
    if (!this.startsColdAfterCrash) await this.journal.synced(this.drops.lastSequenceOf(key, blocks));
  }

  /** These blocks' writes may not have reached the SSD. */
  markInDoubt(keys: readonly number[]): void {
    for (const entry of keys.map((key) => this.table.find(key))) {
      if (this.table.is(entry, DIRTY)) this.inDoubt.add(entry);
    }
  }

  keysInDoubt(volume: Volume): number[] {
    const { table } = this;
    return [...this.inDoubt].filter((entry) => table.volumeOf(entry) === volume).map((entry) => table.keys[entry]);
  }

  private unjournal(entry: number): void {
    if (this.table.is(entry, UNJOURNALED)) {
      this.byVolumeId[(this.table.volumeOf(entry) as Volume).id].unjournaled.delete(entry);
      return;
    }
    this.table.change(entry, UNJOURNALED, 0);
    this.recordDrop(entry);
  }

  private recordDrop(entry: number): void {
    this.journal.recordDrop(entry);
    this.drops.note(this.table.keys[entry], this.journal.lastSequence);
  }
}
