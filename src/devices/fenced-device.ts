import { withTimeout } from '../base/async/timeout.js';
import { IoError } from '../base/errors.js';
import type { BlockDevice } from '../base/io/block-device.js';
import { formatDuration } from '../base/units.js';

/** Why a device is fenced off, and whether it may still be read. */
export interface Fence {
  readonly error: IoError;
  readonly allowsReads: boolean;
}

/** A device that can be fenced off, after which its requests fail without reaching it. */
export class FencedDevice implements BlockDevice {
  readonly sizeBytes: number;
  fence?: Fence;

  constructor(
    private readonly device: BlockDevice,
    /**
     * While this is set, a read or flush that takes longer fences the device off. Writes are never given up: one that
     * is abandoned could still land, over a newer one.
     */
    public timeoutMs?: number,
  ) {
    this.sizeBytes = device.sizeBytes;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    if (this.fence?.allowsReads === false) return Promise.reject(this.fence.error);
    if (this.timeoutMs === undefined) return this.device.read(offsetBytes, into);
    // A read that is given up may still fill its buffer.
    const own = new Uint8Array(into.length);
    return this.inTime(this.device.read(offsetBytes, own)).then(() => into.set(own));
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.fence ? Promise.reject(this.fence.error) : this.device.write(offsetBytes, data);
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.fence ? Promise.reject(this.fence.error) : this.device.writeZeroes(offsetBytes, lengthBytes);
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.fence ? Promise.reject(this.fence.error) : this.device.trim(offsetBytes, lengthBytes);
  }

  flush(): Promise<void> {
    return this.fence?.allowsReads === false ? Promise.reject(this.fence.error) : this.inTime(this.device.flush());
  }

  async close(): Promise<void> {
    const closing = this.device.close();
    // A local disk closes only once it has answered. One that timed out holds no writes of ours, so nobody waits.
    if (this.fence?.error.code === 'ETIMEDOUT') closing.catch(() => {});
    else await closing;
  }

  private inTime(request: Promise<void>): Promise<void> {
    const { timeoutMs } = this;
    if (timeoutMs === undefined) return request;
    return withTimeout(request, timeoutMs, () => {
      this.fence = { error: noAnswer(timeoutMs), allowsReads: false };
      return this.fence.error;
    });
  }
}

export function noAnswer(timeoutMs: number): IoError {
  return new IoError('ETIMEDOUT', `it gave no answer in ${formatDuration(timeoutMs)}`);
}
