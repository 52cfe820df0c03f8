import { codeOf, IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { IoRequest } from '../../base/io/io-request.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { MIB } from '../../base/units.js';
import { rangeError } from '../request-range.js';
import type { IoQueue } from './io-queue.js';

/** Longer transfers go in pieces, so that a stand-in buffer always fits the pool. */
const MAX_TRANSFER_BYTES = 32 * MIB;
const ZEROES_BYTES = MIB;
const UNSUPPORTED = ['ENOTSUP', 'ENOSYS', 'ENOTTY', 'EINVAL'];

export interface QueuedDeviceOptions {
  readonly path: string;
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  readonly passesTrim: boolean;
  /** Closes the file, once the queue has finished with it. */
  readonly release: () => Promise<void>;
}

/** A `BlockDevice` over an `IoQueue`: checks requests, shares syncs, and zeroes by writing where it must. */
export class QueuedDevice implements BlockDevice {
  readonly sizeBytes: number;
  private canZero = true;
  private runningSync: Promise<void> | undefined;
  private nextSync: Promise<void> | undefined;
  private lastSyncError: unknown;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly queue: IoQueue,
    private readonly options: QueuedDeviceOptions,
  ) {
    this.sizeBytes = options.sizeBytes;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.transfer(false, offsetBytes, into);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.transfer(true, offsetBytes, data);
  }

  submit(request: IoRequest): void {
    const { operation, offsetBytes, buffer } = request;
    const isOneTransfer = operation !== 'flush' && buffer.length > 0 && buffer.length <= MAX_TRANSFER_BYTES;
    const isPlain = isOneTransfer && !this.refusal(operation === 'write', offsetBytes, buffer.length);
    if (isPlain && this.queue.submit) this.queue.submit(request);
    else request.forwardToPromises(this);
  }

  async writeAndFlush(offsetBytes: number, data: Uint8Array): Promise<void> {
    const { lastSyncError } = this;
    const isSyncing = this.runningSync !== undefined || this.nextSync !== undefined;
    const isOneTransfer = data.length > 0 && data.length <= MAX_TRANSFER_BYTES;
    if (!isSyncing && isOneTransfer && this.queue.writeAndSync && !this.refusal(true, offsetBytes, data.length)) {
      return this.track(this.queue.writeAndSync(offsetBytes, data));
    }
    await this.write(offsetBytes, data);
    await this.flush();
    // A sync that failed meanwhile took the kernel's only report of a lost write with it.
    if (this.lastSyncError !== lastSyncError) throw this.lastSyncError;
  }

  async writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    const refusal = this.refusal(true, offsetBytes, lengthBytes);
    if (refusal) throw refusal;
    if (lengthBytes === 0) return;
    if (this.canZero && (await isSupported(this.queue.zero(offsetBytes, lengthBytes)))) return;
    this.canZero = false;
    const zeroes = ioBuffers.take(Math.min(lengthBytes, ZEROES_BYTES)).fill(0);
    try {
      for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += zeroes.length) {
        await this.write(offsetBytes + doneBytes, zeroes.subarray(0, Math.min(zeroes.length, lengthBytes - doneBytes)));
      }
    } finally {
      ioBuffers.give(zeroes);
    }
  }

  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    const refusal = this.refusal(true, offsetBytes, lengthBytes);
    if (refusal) throw refusal;
    if (this.options.passesTrim && lengthBytes > 0) await isSupported(this.queue.discard(offsetBytes, lengthBytes));
  }

  /**
   * A sync under way may have missed the caller's writes, so all who come during it share the next one. The kernel
   * reports a lost write only once: if the running sync fails, those who waited fail with it.
   */
  flush(): Promise<void> {
    const refusal = this.refusal(false, 0, 0);
    if (refusal) return Promise.reject(refusal);
    if (this.nextSync) return this.nextSync;
    if (!this.runningSync) return this.track(this.queue.sync());
    this.nextSync = this.runningSync.then(
      () => {
        this.nextSync = undefined;
        return this.track(this.queue.sync());
      },
      (error: unknown) => {
        this.nextSync = undefined;
        throw error;
      },
    );
    return this.nextSync;
  }

  close(): Promise<void> {
    this.closing ??= Promise.allSettled([this.nextSync])
      .then(() => this.queue.close())
      .finally(this.options.release);
    return this.closing;
  }

  private track(sync: Promise<void>): Promise<void> {
    this.runningSync = sync.then(
      () => {
        this.runningSync = undefined;
      },
      (error: unknown) => {
        this.runningSync = undefined;
        this.lastSyncError = error;
        throw error;
      },
    );
    return this.runningSync;
  }

  private transfer(isWrite: boolean, offsetBytes: number, buffer: Uint8Array): Promise<void> {
    const refusal = this.refusal(isWrite, offsetBytes, buffer.length);
    if (refusal) return Promise.reject(refusal);
    if (buffer.length === 0) return Promise.resolve();
    if (buffer.length <= MAX_TRANSFER_BYTES) return this.queue.transfer(isWrite, offsetBytes, buffer);
    return this.queue
      .transfer(isWrite, offsetBytes, buffer.subarray(0, MAX_TRANSFER_BYTES))
      .then(() => this.transfer(isWrite, offsetBytes + MAX_TRANSFER_BYTES, buffer.subarray(MAX_TRANSFER_BYTES)));
  }

  private refusal(isWrite: boolean, offsetBytes: number, lengthBytes: number): IoError | undefined {
    if (this.closing) return new IoError('EBADF', `${this.options.path} is closed`);
    if (isWrite && this.options.readOnly) return new IoError('EROFS', `${this.options.path} is open for reading only`);
    return rangeError(this.sizeBytes, offsetBytes, lengthBytes);
  }
}

async function isSupported(operation: Promise<void>): Promise<boolean> {
  try {
    await operation;
    return true;
  } catch (error) {
    if (UNSUPPORTED.includes(codeOf(error) ?? '')) return false;
    throw error;
  }
}
