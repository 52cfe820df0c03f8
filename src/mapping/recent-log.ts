import { fdatasync, write } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { SingleFlight } from '../base/async/single-flight.js';
import { codeOf, IoError, messageOf } from '../base/errors.js';
import { encodeEntry, HALF_BYTES } from './recent-format.js';
import type { Batch } from './store.js';

const STORE_AFTER_MS = 1000;

/**
 * Where batches go first. A commit then costs a few bytes in a file, and not a transaction on another thread; SQLite
 * takes them in bulk. The file is beside the mapping and not on the SSD, so that a dead SSD cannot take with it the
 * knowledge of which writes it held.
 */
export class RecentLog {
  private half = 0;
  private usedBytes = 0;
  /** A half is written again only once SQLite durably has its batches. */
  private readonly lastInHalf = [0, 0];
  private storedSequence = 0;
  private unstored: { sequence: number; entry: Buffer }[] = [];
  private hasFailedToStore = false;
  private timer: NodeJS.Timeout | undefined;
  private readonly storing = new SingleFlight(() => this.storeEntries());

  private constructor(
    private readonly path: string,
    private readonly file: FileHandle,
    private readonly salt: number,
    private readonly store: (entries: Uint8Array) => Promise<void>,
  ) {}

  /** The file exists at its full size. `store` makes entries durable in SQLite. */
  static async open(path: string, salt: number, store: (entries: Uint8Array) => Promise<void>): Promise<RecentLog> {
    return new RecentLog(path, await open(path, 'r+'), salt, store);
  }

  /** One at a time. After a failure the same batch comes again. */
  async append(batch: Batch): Promise<void> {
    const { sequence } = batch;
    const entry = encodeEntry(batch, this.salt);
    // So that a full disk shows now, and not when this file is full too.
    if (this.hasFailedToStore) await this.storeAll();
    if (entry.length > HALF_BYTES) {
      await this.storeAll();
      return this.store(entry);
    }
    if (this.usedBytes + entry.length > HALF_BYTES) await this.turnOver();
    await this.write(entry, this.half * HALF_BYTES + this.usedBytes);
    this.usedBytes += entry.length;
    this.lastInHalf[this.half] = sequence;
    this.unstored.push({ sequence, entry });
    this.timer ??= setTimeout(() => this.storeSoon(), STORE_AFTER_MS).unref();
  }

  sync(): Promise<void> {
    return new Promise((resolve, reject) => fdatasync(this.file.fd, (error) => (error ? reject(error) : resolve())));
  }

  async storeAll(): Promise<void> {
    await this.storeThrough(Math.max(...this.lastInHalf));
  }

  close(): Promise<void> {
    clearTimeout(this.timer);
    return this.file.close();
  }

  private async turnOver(): Promise<void> {
    await this.storeThrough(this.lastInHalf[1 - this.half]);
    this.half = 1 - this.half;
    this.usedBytes = 0;
    this.storeSoon();
  }

  private storeSoon(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    // The next append sees the error.
    this.storeAll().catch(() => {});
  }

  private async storeThrough(sequence: number): Promise<void> {
    while (this.storedSequence < sequence) await this.storing.run();
  }

  private async storeEntries(): Promise<void> {
    const taken = [...this.unstored];
    try {
      await this.store(Buffer.concat(taken.map(({ entry }) => entry)));
    } catch (error) {
      this.hasFailedToStore = true;
      throw error;
    }
    this.hasFailedToStore = false;
    this.unstored = this.unstored.slice(taken.length);
    this.storedSequence = taken[taken.length - 1].sequence;
  }

  private write(entry: Buffer, positionBytes: number): Promise<void> {
    return new Promise((resolve, reject) => {
      write(this.file.fd, entry, 0, entry.length, positionBytes, (error, writtenBytes) => {
        if (!error && writtenBytes === entry.length) return resolve();
        const code = !error || ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '') ? 'ENOSPC' : 'EIO';
        reject(new IoError(code, `the mapping ${this.path}: ${error ? messageOf(error) : 'the disk is full'}`));
      });
    });
  }
}
