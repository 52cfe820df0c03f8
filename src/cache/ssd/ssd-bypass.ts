import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';

export const SSD_BYPASSED = new IoError('EIO', 'the cache device does not answer');

/**
 * Sends requests round a hung SSD, which is safe while nothing on it is dirty. Activating the bypass fails the reads and
 * writes that wait for the SSD, and their callers turn to the backing disks.
 *
 * The SSD may still carry out an abandoned request. So a read uses a buffer of its own, and the bypass stays active
 * until the last such request returns. A late write then lands in a slot that has not been allocated again.
 */
export class SsdBypass implements Pick<BlockDevice, 'read' | 'write' | 'flush'> {
  isActive = false;
  /** While the bypass is impossible, reads go straight into their callers' buffers. */
  private isPossible = false;
  private abandonedRequests = 0;
  /** Indexed by ticket. */
  private waiters: (((error: IoError) => void) | undefined)[] = [];
  private freeTickets: number[] = [];

  constructor(private readonly device: BlockDevice) {}

  update(isHung: boolean, isPossible: boolean): void {
    this.isPossible = isPossible;
    this.isActive = (isHung && isPossible) || this.abandonedRequests > 0;
    if (!this.isActive) return;
    const waiters = this.waiters.filter((abandon) => abandon !== undefined);
    this.abandonedRequests += waiters.length;
    this.waiters = [];
    this.freeTickets = [];
    for (const abandon of waiters) abandon(SSD_BYPASSED);
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    if (this.isActive) return Promise.reject(SSD_BYPASSED);
    if (!this.isPossible) return this.device.read(offsetBytes, into);
    const own = ioBuffers.take(into.length);
    return this.abandonable(this.device.read(offsetBytes, own), own, into);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.isActive ? Promise.reject(SSD_BYPASSED) : this.abandonable(this.device.write(offsetBytes, data));
  }

  /** A sync is never abandoned, since only dirty data depends on one. */
  flush(): Promise<void> {
    return this.device.flush();
  }

  /** Waits for work that needs the device, or until the bypass is activated. */
  waitFor(work: Promise<void>): Promise<void> {
    return this.abandonable(work).catch((error) => {
      if (error !== SSD_BYPASSED) throw error;
    });
  }

  private abandonable(answer: Promise<void>, own?: Uint8Array, into?: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      const { waiters } = this;
      const ticket = this.freeTickets.pop() ?? waiters.length;
      waiters[ticket] = reject;
      const end = (error?: unknown): void => {
        if (waiters === this.waiters) {
          waiters[ticket] = undefined;
          this.freeTickets.push(ticket);
          if (own) into?.set(own);
          if (error) reject(error);
          else resolve();
        } else this.abandonedRequests--;
        if (own) ioBuffers.give(own);
      };
      answer.then(() => end(), end);
    });
  }
}
