import { messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { Log } from '../../base/log.js';
import { type Header, writeStamp } from './header.js';

const EVERY_MS = 2000;

/**
 * Notes on the cache device how far the mapping is durable. An old copy of the state folder, or one that has lost
 * its SQLite log, looks sound by itself; only this gives it away.
 */
export class SequenceStamper {
  private sequence: number;
  private next: number;
  private writing = Promise.resolve();
  private timer?: NodeJS.Timeout;
  private failing = false;

  constructor(
    private readonly device: BlockDevice,
    private readonly header: Header,
    private readonly store: { readonly storedSequence: number },
    private readonly log: Log,
  ) {
    this.sequence = header.stampedSequence;
    this.next = header.nextStamp;
  }

  start(): Promise<void> {
    this.timer = setInterval(() => this.update(), EVERY_MS).unref();
    return this.update();
  }

  /** Call this once the engine has closed. */
  async stop(): Promise<void> {
    // After a migration that failed, the older release must still be able to read the header.
    if (!this.timer) return;
    clearInterval(this.timer);
    await this.update();
    await this.device.flush().catch((error) => this.report(error));
  }

  // No flush here: a device reports a failed sync only once, and the engine must be the one to hear it.
  // A stamp that lags is safe.
  private update(): Promise<void> {
    this.writing = this.writing
      .then(async () => {
        const sequence = this.store.storedSequence;
        if (sequence <= this.sequence) return;
        await writeStamp(this.device, this.header, this.next, sequence);
        this.sequence = sequence;
        this.next = 1 - this.next;
        this.failing = false;
      })
      .catch((error) => this.report(error));
    return this.writing;
  }

  private report(error: unknown): void {
    if (!this.failing) this.log.warn({ reason: messageOf(error) }, "cannot update the cache device's header");
    this.failing = true;
  }
}
