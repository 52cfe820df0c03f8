import { assert, panicIfBug } from '../base/assert.js';
import { IoError } from '../base/errors.js';
import { volumeIdOf } from '../base/io/block-key.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { type Columns, DIRTY } from './columns.js';
import { FRAME_HEADER_BYTES, joinFrames, LogBuffer } from './frames.js';
import { APPENDED, type JournalWaiter, SEALED, type Stage, StageQueue, SYNCED, TRUSTED } from './journal-stages.js';
import { DROP, dirtyKeysIn, MARK_CLEAN, RecordWriter } from './records.js';
import type { Recovered } from './recovery.js';
import { type JournalDevice, type RingWrite, RingWriter } from './ring.js';
import type { Geometry, MappingStore, OpenRun } from './store.js';

/** The store takes the log in once this share of the copy is used, or of the ring while there are commits. */
const SAVE_AT_SHARE = 1 / 4;
const ALL = Number.POSITIVE_INFINITY;
const RESOLVED = Promise.resolve();
const NOBODY: JournalWaiter = { onJournal(): void {} };

/**
 * Records changes to the mapping, and takes them through the stages in journal-stages.ts. Three kinds of I/O do that,
 * each one at a time and for all the records so far:
 *
 *   append   writes them to the copy in state_dir, which is never synced;
 *   commit   writes them to the ring and syncs the SSD, or only syncs it;
 *   save     puts them in the store, which frees their room in the copy and the ring.
 *
 * A save runs in the background. It also stands in for an append or a commit whose place is full or has failed.
 */
export class Journal {
  /**
   * Waiting for this sequence covers every record so far. It is one past the start of the newest record's frame, whose
   * end is not known yet. That is enough, since every stage moves from the end of one frame to the end of another.
   */
  lastSequence: number;
  ssdSyncFailed: boolean;

  private readonly store: MappingStore;
  private readonly openRecords = new RecordWriter();
  private readonly buffer: LogBuffer;
  private readonly ring: RingWriter;
  private readonly queues = [new StageQueue(), new StageQueue(), new StageQueue(), new StageQueue()];
  private readonly run: OpenRun;

  /** How far the frames have come. */
  private appendedSequence: number;
  private durableSequence: number;
  private storedSequence: number;
  /** The slots that the journal names up to here are synced. */
  private slotsSyncedSequence: number;
  /** How far the frames say so: those in the buffer, those appended, those durable, and those in the store. */
  private bufferedTrust: number;
  private appendedTrust: number;
  private durableTrust: number;
  private storedTrust: number;
  private lastSetSequence = 0;

  /** The volumes whose dirty blocks this run has changed, and the record that added the last of them. */
  private readonly dirtyVolumeIds = new Set<number>();
  private newDirtyVolumeSequence = 0;

  /** Where the append or commit under way ends, or 0. */
  private appendingSequence = 0;
  private committingSequence = 0;
  private isCommitInRing = false;
  private appending = RESOLVED;
  private saving: Promise<void> | undefined;
  private isAdvanceDue = false;
  private isSaveDue = false;
  private storeUsesRing: boolean;
  private sequenceAtTick = 0;
  private ticksSinceCommit = ALL;
  /** After a failed append the next records go to the store, and then the copy gets another try. */
  private skipsCopy = false;
  private copyFailure: Error | undefined;
  private storeFailure: Error | undefined;
  private state: 'open' | 'closing' | 'closed' = 'open';

  /** `onSyncFailed` hears of the dirty blocks whose writes a failed sync of the SSD may have lost. */
  constructor(
    private readonly columns: Columns,
    private readonly device: JournalDevice,
    geometry: Geometry,
    { store, run, sequence, untrustedAfter }: Recovered,
    private readonly onSyncFailed: (keys: number[]) => void,
  ) {
    this.store = store;
    this.run = run;
    this.buffer = new LogBuffer(sequence, run.salt);
    this.ring = new RingWriter(geometry, run.salt);
    this.storeUsesRing = run.usesRing;
    this.ssdSyncFailed = untrustedAfter !== undefined;
    this.lastSequence = this.durableTrust = sequence;
    this.appendedSequence = this.durableSequence = this.storedSequence = sequence;
    this.slotsSyncedSequence = this.bufferedTrust = this.appendedTrust = this.storedTrust = untrustedAfter ?? sequence;
  }

  /** Why state_dir cannot be written now. */
  get failure(): Error | undefined {
    return this.storeFailure ?? this.copyFailure;
  }

  /** The slots that records up to here gave up can be used again. A start without the SSD must know those records too. */
  get reusableSequence(): number {
    return Math.min(this.durableTrust, this.appendedSequence);
  }

  /** The slot's write must have finished. */
  recordSet(entry: number): void {
    this.openRecords.set(this.columns, entry);
    this.noteRecord(entry, (this.columns.states[entry] & DIRTY) !== 0);
    this.lastSetSequence = this.lastSequence;
  }

  /** The entry must still have its state. */
  recordDrop(entry: number): void {
    this.openRecords.short(DROP, this.columns.keys[entry]);
    this.noteRecord(entry, (this.columns.states[entry] & DIRTY) !== 0);
  }

  recordClean(entry: number): void {
    this.openRecords.short(MARK_CLEAN, this.columns.keys[entry]);
    this.noteRecord(entry, true);
  }

  hasReached(stage: Stage, sequence: number): boolean {
    return sequence <= this.sequenceAt(stage);
  }

  /** Allocates nothing. The waiter is called at once if there is nothing to wait for. */
  notify(stage: Stage, sequence: number, waiter: JournalWaiter): void {
    assert(sequence <= this.lastSequence, 'only a record that exists is waited for');
    if (this.hasReached(stage, sequence)) waiter.onJournal(undefined);
    else if (this.state === 'closed') waiter.onJournal(new IoError('ESHUTDOWN', 'the cache is closed'));
    else {
      if (stage === SYNCED || stage === TRUSTED) this.ticksSinceCommit = 0;
      this.queues[stage].add(sequence, waiter);
      this.advanceSoon();
    }
  }

  /** Starts a commit that is likely to be asked for. Whoever then waits for it sees any error. */
  commitSoon(stage: typeof SYNCED | typeof TRUSTED, sequence: number): void {
    this.notify(stage, sequence, NOBODY);
  }

  appended(sequence: number = this.lastSequence): Promise<void> {
    return this.reached(APPENDED, sequence);
  }

  synced(sequence: number = this.lastSequence): Promise<void> {
    return this.reached(SYNCED, sequence);
  }

  trusted(sequence: number = this.lastSequence): Promise<void> {
    return this.reached(TRUSTED, sequence);
  }

  sealed(): Promise<void> {
    return this.reached(SEALED, this.lastSequence);
  }

  /** Saves what the last tick left unsaved, as it does when the SSD hangs or the store has failed. */
  tick(): void {
    this.ticksSinceCommit++;
    const isLate = this.storedSequence < this.sequenceAtTick || this.storeFailure !== undefined;
    this.sequenceAtTick = this.lastSequence;
    this.isSaveDue ||= isLate || this.storeUsesRing !== this.mayUseRing;
    // Nothing is cached while the copy fails, so without this frame no append might ever show that it works again.
    if (this.copyFailure) this.addFrame();
    this.advanceSoon();
  }

  /** For a volume that has no dirty block and expects none. Losing the ring then no longer puts it in doubt. */
  noteVolumeClean(volumeId: number): void {
    if (this.dirtyVolumeIds.delete(volumeId)) this.isSaveDue = true;
  }

  /** Seals the journal and notes that the store has all of it. Nothing is written afterwards, even if this fails. */
  async close(): Promise<void> {
    if (this.state !== 'open') return;
    try {
      await this.sealed();
      this.state = 'closing';
      while (this.saving) await this.saving;
      // If this fails, the next start merely looks at a log that holds nothing new.
      await this.startSave();
    } finally {
      this.state = 'closed';
      await Promise.all([this.saving, this.appending]);
      for (const queue of this.queues) queue.release(ALL, new IoError('ESHUTDOWN', 'the cache is closed'));
    }
  }

  private reached(stage: Stage, sequence: number): Promise<void> {
    if (this.hasReached(stage, sequence)) return RESOLVED;
    return new Promise((resolve, reject) => {
      this.notify(stage, sequence, { onJournal: (error) => (error ? reject(error) : resolve()) });
    });
  }

  private sequenceAt(stage: Stage): number {
    if (stage === APPENDED) return this.appendedSequence;
    // A start without the SSD goes by the copy, so a record that is only in the ring must not be acted on.
    const syncedSequence = Math.min(this.durableSequence, this.appendedSequence);
    if (stage === SYNCED) return syncedSequence;
    const trust = stage === TRUSTED ? this.appendedTrust : this.storedTrust;
    // After a failed sync, all that can be waited for is the frame that names the last sync that worked.
    const isTrustFinal = this.ssdSyncFailed && trust === this.slotsSyncedSequence;
    return Math.min(stage === TRUSTED ? syncedSequence : this.storedSequence, isTrustFinal ? ALL : trust);
  }

  private noteRecord(entry: number, changesDirtyBlock: boolean): void {
    this.lastSequence = this.buffer.endSequence + 1;
    const volumeId = volumeIdOf(this.columns.keys[entry]);
    if (changesDirtyBlock && !this.dirtyVolumeIds.has(volumeId)) {
      this.dirtyVolumeIds.add(volumeId);
      this.newDirtyVolumeSequence = this.lastSequence;
      this.isSaveDue ||= this.mayUseRing;
    }
    this.advanceSoon();
  }

  /** Ends the open frame. One without records is added only if `needsTrust`, to say which slots are synced. */
  private closeFrame(needsTrust: boolean): void {
    const owesTrust = needsTrust && this.bufferedTrust < this.slotsSyncedSequence;
    if (this.openRecords.length > 0 || owesTrust) this.addFrame();
  }

  private addFrame(): void {
    const { openRecords, slotsSyncedSequence } = this;
    this.buffer.addFrame(openRecords.view(), this.sequenceAt(SYNCED), slotsSyncedSequence);
    openRecords.clear();
    this.bufferedTrust = slotsSyncedSequence;
  }

  /** Waits for the other records and waiters of the same event, so that they share the I/O. */
  private advanceSoon(): void {
    if (this.isAdvanceDue) return;
    this.isAdvanceDue = true;
    RESOLVED.then(this.advanceNow);
  }

  private readonly advanceNow = (): void => {
    this.isAdvanceDue = false;
    this.advance();
  };

  /** Wakes the waiters whose stage is reached, and starts whatever I/O the others need. */
  private advance(): void {
    const { queues } = this;
    for (let stage = APPENDED; stage <= SEALED; stage++) queues[stage].release(this.sequenceAt(stage as Stage));
    if (this.state === 'closed') return;
    if (this.appendingSequence === 0) {
      this.closeFrame(queues[TRUSTED].wantedSequence > this.bufferedTrust);
      if (this.appendedSequence < this.buffer.endSequence && this.canAppend) this.startAppend();
    }
    if (this.committingSequence === 0) {
      const needsRing = this.wantedDurable > this.durableSequence && this.canCommitToRing;
      const wantedTrust = Math.max(queues[TRUSTED].wantedSequence, queues[SEALED].wantedSequence);
      if (needsRing || (wantedTrust > this.slotsSyncedSequence && !this.ssdSyncFailed)) this.startCommit(needsRing);
    }
    if (!this.saving && this.needsSave) this.startSave();
  }

  private get wantedDurable(): number {
    return Math.max(this.queues[SYNCED].wantedSequence, this.queues[TRUSTED].wantedSequence);
  }

  private get canAppend(): boolean {
    const fits = this.buffer.endSequence - this.storedSequence <= this.store.copyBytes;
    return fits && !this.skipsCopy && this.state === 'open';
  }

  private get isAppendStuck(): boolean {
    return this.appendingSequence === 0 && this.appendedSequence < this.buffer.endSequence && !this.canAppend;
  }

  /** Once false, it stays false. */
  private get mayUseRing(): boolean {
    return this.run.usesRing && !this.ssdSyncFailed && !this.device.hasFailed && this.state === 'open';
  }

  private get canCommitToRing(): boolean {
    if (!this.mayUseRing || this.device.isBypassed) return false;
    // If the ring is lost, the store must be able to say which volumes may have lost writes with it.
    if (this.storedSequence < this.newDirtyVolumeSequence) return false;
    const openBytes = FRAME_HEADER_BYTES + this.openRecords.length;
    return this.ring.hasRoom(this.storedSequence, this.buffer.endSequence + openBytes);
  }

  private get isCommitStuck(): boolean {
    if (this.wantedDurable <= this.durableSequence) return false;
    return this.isCommitInRing ? this.device.isBypassed : !this.canCommitToRing;
  }

  private get needsSave(): boolean {
    const { queues, store } = this;
    const sealableSequence = this.ssdSyncFailed ? this.lastSequence : this.slotsSyncedSequence;
    if (queues[SEALED].lowestSequence <= sealableSequence) return true;
    if (this.isSaveDue || this.isCommitStuck) return true;
    // A store that has failed is tried again only for a waiter or at a tick.
    if (this.storeFailure) return this.isAppendStuck && queues[APPENDED].wantedSequence + this.wantedDurable > 0;
    const expectsCommits = this.ticksSinceCommit < 2 && this.mayUseRing;
    const roomBytes = Math.min(store.copyBytes, expectsCommits ? this.ring.capacityBytes : ALL);
    return this.isAppendStuck || this.buffer.endSequence - this.storedSequence >= roomBytes * SAVE_AT_SHARE;
  }

  private startAppend(): void {
    const { buffer, store, bufferedTrust } = this;
    const bytes = Buffer.from(buffer.view(this.appendedSequence, buffer.endSequence));
    const offsetBytes = this.appendedSequence % store.copyBytes;
    const fitBytes = store.copyBytes - offsetBytes;
    this.appendingSequence = buffer.endSequence;
    // In order, so that a kill between the two leaves no gap that would look like damage.
    const written =
      bytes.length <= fitBytes
        ? store.writeCopy(offsetBytes, bytes)
        : store
            .writeCopy(offsetBytes, bytes.subarray(0, fitBytes))
            .then(() => store.writeCopy(0, bytes.subarray(fitBytes)));
    this.appending = written.then(
      () => this.endAppend(bufferedTrust, undefined),
      (error) => this.endAppend(bufferedTrust, error),
    );
  }

  private endAppend(trust: number, error: Error | undefined): void {
    if (error) panicIfBug(error);
    else this.noteAppended(this.appendingSequence, trust);
    this.copyFailure = error;
    this.skipsCopy = error !== undefined;
    this.appendingSequence = 0;
    this.advance();
  }

  /** A save may overtake an append. */
  private noteAppended(sequence: number, trust: number): void {
    this.appendedSequence = Math.max(this.appendedSequence, sequence);
    this.appendedTrust = Math.max(this.appendedTrust, trust);
  }

  private startCommit(isInRing: boolean): void {
    // Each commit vouches for the one before, so only the very last can be mistaken for a torn write.
    this.closeFrame(isInRing);
    const { bufferedTrust } = this;
    this.committingSequence = this.buffer.endSequence;
    this.isCommitInRing = isInRing;
    const writes = isInRing ? this.ring.prepare(this.buffer, this.storedSequence) : [];
    this.writeAndSync(writes).then((outcome) => {
      for (const { bytes } of writes) ioBuffers.give(bytes);
      this.endCommit(outcome, bufferedTrust);
    });
  }

  /** Whether the sync succeeded, or undefined if it was not tried. */
  private writeAndSync(writes: readonly RingWrite[]): Promise<boolean | undefined> {
    const { device } = this;
    if (writes.length === 1) return device.writeAndSync(writes[0].offsetBytes, writes[0].bytes);
    if (writes.length === 0)
      return this.lastSetSequence > this.slotsSyncedSequence ? device.sync() : Promise.resolve(true);
    return Promise.all(writes.map(({ offsetBytes, bytes }) => device.writeAt(offsetBytes, bytes))).then((results) =>
      results.includes(false) || this.state === 'closed' ? undefined : device.sync(),
    );
  }

  private endCommit(isSynced: boolean | undefined, trust: number): void {
    const sequence = this.committingSequence;
    assert(sequence >= this.slotsSyncedSequence, 'commits end at rising sequences');
    if (isSynced) this.slotsSyncedSequence = sequence;
    if (isSynced && this.isCommitInRing) {
      this.ring.synced();
      this.noteDurable(sequence, trust);
    }
    if (isSynced === false) {
      this.ssdSyncFailed = true;
      const records = [...this.buffer.framesFrom(this.slotsSyncedSequence), { records: this.openRecords.view() }];
      this.onSyncFailed(records.flatMap((frame) => dirtyKeysIn(frame.records, this.columns.gapBytes)));
    }
    this.committingSequence = 0;
    this.isCommitInRing = false;
    this.advance();
  }

  private noteDurable(sequence: number, trust: number): void {
    this.durableSequence = Math.max(this.durableSequence, sequence);
    this.durableTrust = Math.max(this.durableTrust, trust);
  }

  private startSave(): Promise<void> {
    this.closeFrame(this.queues[SEALED].wantedSequence > this.bufferedTrust);
    const { slotsSyncedSequence, committingSequence, bufferedTrust, mayUseRing: usesRing } = this;
    const { endSequence } = this.buffer;
    const batches = joinFrames(
      this.buffer.framesFrom(this.storedSequence),
      (sequence) => sequence === bufferedTrust || sequence === slotsSyncedSequence || sequence === committingSequence,
    );
    const run = { ...this.run, usesRing, dirtyVolumeIds: usesRing ? [...this.dirtyVolumeIds] : [] };
    this.isSaveDue = false;
    this.saving = this.store
      .save(batches, this.state === 'open' ? run : undefined)
      .then(
        () => this.noteSaved(endSequence, bufferedTrust, usesRing),
        (error) => this.noteSaveFailed(error),
      )
      .then(() => {
        this.saving = undefined;
        this.advance();
      });
    return this.saving;
  }

  private noteSaved(sequence: number, trust: number, usesRing: boolean): void {
    assert(sequence >= this.storedSequence && trust >= this.storedTrust, 'saves end at rising sequences');
    this.storedSequence = sequence;
    this.storedTrust = trust;
    this.storeUsesRing = usesRing;
    this.storeFailure = undefined;
    this.skipsCopy = false;
    this.noteAppended(sequence, trust);
    this.noteDurable(sequence, trust);
    // A failed sync must be able to name the blocks that it puts in doubt.
    this.buffer.forgetBefore(this.ssdSyncFailed ? sequence : Math.min(sequence, this.slotsSyncedSequence));
  }

  /** Fails those whom only the store could have served. */
  private noteSaveFailed(error: unknown): void {
    panicIfBug(error);
    const { queues, isAppendStuck, isCommitStuck } = this;
    this.storeFailure = error;
    this.skipsCopy = false;
    if (isAppendStuck) queues[APPENDED].release(ALL, error);
    if (isAppendStuck || isCommitStuck) for (const stage of [SYNCED, TRUSTED]) queues[stage].release(ALL, error);
    queues[SEALED].release(ALL, error);
  }
}
