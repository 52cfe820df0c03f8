/*
 * How safe a journal record is. It passes through these stages in order, and the engine waits for the one it needs:
 *
 *   Stage      The record                                                   Needed before
 *   APPENDED   is in the copy or the store, so it survives a kill           a write is acknowledged
 *   SYNCED     is also in the synced ring or the store, so it survives a    a backing disk is written under an entry
 *              power cut, though the slot that it names may not             that the record drops
 *   TRUSTED    names a synced slot, and a later frame says so, so recovery   FLUSH returns, or a block is written back
 *              takes a bad slot for damage and not for a torn write. That
 *              frame is only in the unsynced copy until the next commit
 *   SEALED     is called trusted by the store, so recovery needs neither    a drain or a stop ends
 *              the ring nor the slot that the record replaced
 *
 * The slot that a record replaced is reused once any synced frame calls the record trusted, which under a stream of
 * commits is long before it is SEALED. After the SSD has failed a sync no more records become trusted, so that recovery
 * checks them all; TRUSTED then means only synced, and SEALED only stored.
 */
export const APPENDED = 0;
export const SYNCED = 1;
export const TRUSTED = 2;
export const SEALED = 3;
export type Stage = typeof APPENDED | typeof SYNCED | typeof TRUSTED | typeof SEALED;

export interface JournalWaiter {
  /** Called once. `error` is undefined if the stage was reached. */
  onJournal(error: Error | undefined): void;
}

/** Those who wait for one stage. It allocates nothing once its arrays have grown. */
export class StageQueue {
  /** The highest sequence that is waited for, or 0, and the lowest. */
  wantedSequence = 0;
  lowestSequence = Number.POSITIVE_INFINITY;
  private count = 0;
  private readonly sequences: number[] = [];
  private readonly waiters: (JournalWaiter | undefined)[] = [];

  add(sequence: number, waiter: JournalWaiter): void {
    this.sequences[this.count] = sequence;
    this.waiters[this.count++] = waiter;
    this.wantedSequence = Math.max(this.wantedSequence, sequence);
    this.lowestSequence = Math.min(this.lowestSequence, sequence);
  }

  /** Calls those who wait for at most `throughSequence`. Waiters that they add stay in the queue. */
  release(throughSequence: number, error?: Error): void {
    if (this.count === 0 || throughSequence < this.lowestSequence) return;
    const { sequences, waiters } = this;
    const end = this.count;
    for (let index = 0; index < end; index++) {
      if (sequences[index] > throughSequence) continue;
      const waiter = waiters[index] as JournalWaiter;
      waiters[index] = undefined;
      waiter.onJournal(error);
    }
    const count = this.count;
    this.count = this.wantedSequence = 0;
    this.lowestSequence = Number.POSITIVE_INFINITY;
    for (let index = 0; index < count; index++) {
      const waiter = waiters[index];
      waiters[index] = undefined;
      if (waiter) this.add(sequences[index], waiter);
    }
  }
}
