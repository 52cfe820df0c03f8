import { SingleFlight } from '../base/async/single-flight.js';
import type { Columns } from './columns.js';
import { DROP, dirtyKeysIn, MARK_CLEAN, RecordWriter } from './records.js';
import type { Recovered } from './recovery.js';
import type { Batch, MappingStore } from './store.js';

/**
 * Batches changes to the mapping and tracks how safe each batch is. A batch passes through these stages:
 *
 *   appended   it survives the death of the process;
 *   synced     it survives a power cut, though the slots that it names may not;
 *   trusted    those slots are synced too;
 *   sealed     a synced batch says so. Recovery no longer checks it or falls back behind it, so the slots
 *              that it gave up can be used again.
 *
 * Once the cache device has failed a sync the journal is frozen: batches are still appended and synced, but no more
 * of them are trusted, so recovery will check them all.
 */
export class Journal {
  /** The batch that holds the newest record. */
  lastSequence: number;
  sealedSequence: number;
  /** Why the store fails now. A failed append is tried again; a failed sync is final. */
  failure: unknown;
  isFrozen: boolean;

  private readonly open = new RecordWriter();
  private openSequence: number;
  private unsent: Batch | undefined;
  private untrusted: Batch[] = [];
  private lastSetSequence = 0;
  private appendedSequence: number;
  private syncedSequence: number;
  private trustedSequence: number;
  /** The slots that batches up to this one name are synced. */
  private slotsSyncedSequence: number;
  /** The `trustedSequence` of the newest appended batch. */
  private declaredSequence: number;
  private syncFailed = false;
  private readonly appending = new SingleFlight(() => this.appendBatch());
  private readonly syncing = new SingleFlight(() => this.syncStore());
  private readonly committing = new SingleFlight(() => this.commitAppended());

  /** `syncSlots` flushes the cache device, and says whether that worked. */
  constructor(
    private readonly columns: Columns,
    private readonly store: MappingStore,
    private readonly syncSlots: () => Promise<boolean>,
    { sequence: recoveredSequence, frozenSequence }: Pick<Recovered, 'sequence' | 'frozenSequence'>,
  ) {
    this.isFrozen = frozenSequence !== undefined;
    this.slotsSyncedSequence = frozenSequence ?? recoveredSequence;
    this.lastSequence = this.sealedSequence = this.declaredSequence = recoveredSequence;
    this.appendedSequence = this.syncedSequence = this.trustedSequence = recoveredSequence;
    this.openSequence = recoveredSequence + 1;
  }

  /** The slot's write must have finished. */
  recordSet(entry: number): void {
    this.open.set(this.columns, entry);
    this.lastSetSequence = this.openSequence;
    this.noteRecord();
  }

  recordDrop(entry: number): void {
    this.open.short(DROP, this.columns.keys[entry]);
    this.noteRecord();
  }

  recordClean(entry: number): void {
    this.open.short(MARK_CLEAN, this.columns.keys[entry]);
    this.noteRecord();
  }

  async appended(sequence: number = this.lastSequence): Promise<void> {
    while (this.appendedSequence < sequence) await this.appending.run();
  }

  async synced(sequence: number): Promise<void> {
    await this.appended(sequence);
    while (this.syncedSequence < sequence) await this.syncing.run();
  }

  /** In a frozen journal this, like `sealed`, means only synced. */
  async trusted(sequence: number = this.lastSequence): Promise<void> {
    while (this.trustedSequence < sequence) await this.committing.run();
    // Said before anyone is told: otherwise recovery would take a flushed slot gone bad for a torn write.
    await this.declared(Math.min(sequence, this.slotsSyncedSequence));
  }

  async sealed(): Promise<void> {
    const sequence = this.lastSequence;
    if (this.sealedSequence >= sequence) return;
    await this.trusted(sequence);
    await this.synced(this.appendedSequence);
  }

  /** The blocks whose writes a failed flush of the cache device may have lost. */
  untrustedDirtyKeys(): number[] {
    const allRecords = [...this.untrusted.map((batch) => batch.records), this.open.view()];
    return allRecords.flatMap((records) => dirtyKeysIn(records, this.columns.gapBytes));
  }

  private async declared(sequence: number): Promise<void> {
    while (this.declaredSequence < sequence) await this.appending.run();
  }

  private noteRecord(): void {
    if (this.lastSequence === this.openSequence) return;
    this.lastSequence = this.openSequence;
    // Whoever depends on the record waits for it and sees the error.
    this.appended().catch(() => {});
  }

  private async appendBatch(): Promise<void> {
    if (this.syncFailed) throw this.failure;
    if (!this.unsent) {
      // The store keeps a prefix: wherever this batch survives, so do those that it calls trusted.
      const trustedSequence = this.slotsSyncedSequence;
      this.unsent = { sequence: this.openSequence++, trustedSequence, records: this.open.take() };
      if (this.unsent.records.length > 0) this.untrusted.push(this.unsent);
    }
    try {
      await this.store.append(this.unsent);
    } catch (error) {
      this.failure = error;
      throw error;
    }
    if (!this.syncFailed) this.failure = undefined;
    this.appendedSequence = this.unsent.sequence;
    this.declaredSequence = this.unsent.trustedSequence;
    this.unsent = undefined;
  }

  private async syncStore(): Promise<void> {
    if (this.syncFailed) throw this.failure;
    const { appendedSequence, declaredSequence } = this;
    try {
      await this.store.sync();
    } catch (error) {
      this.syncFailed = true;
      this.failure = error;
      throw error;
    }
    this.syncedSequence = appendedSequence;
    this.sealedSequence = declaredSequence;
  }

  private async commitAppended(): Promise<void> {
    await this.appended();
    const sequence = this.appendedSequence;
    const slotsSynced = this.isFrozen || this.syncSlotsThrough(sequence);
    try {
      await this.synced(sequence);
    } finally {
      await slotsSynced;
    }
    this.trustedSequence = sequence;
    this.untrusted = this.untrusted.filter((batch) => batch.sequence > sequence);
  }

  private async syncSlotsThrough(sequence: number): Promise<void> {
    const hasNewSlots = this.lastSetSequence > this.slotsSyncedSequence;
    this.isFrozen = hasNewSlots && !(await this.syncSlots());
    if (this.isFrozen) return;
    this.slotsSyncedSequence = sequence;
    // Begun while the store still syncs, which takes longer. `trusted` waits for it and sees the error.
    this.declared(sequence).catch(() => {});
  }
}
