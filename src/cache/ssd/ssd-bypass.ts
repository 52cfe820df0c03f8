import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';

export const DETOURED = new IoError('EIO', 'the cache device does not answer');

/**
 * The way round a hung cache device, for when it holds the only copy of nothing. Taking it fails the reads and writes
 * that wait for the device, and their callers turn to the volumes.
 *
 * A request that was given up may still be carried out. So a read goes through a buffer of its own, and the detour
 * lasts until the last of them is back: a late write then lands in a slot that nobody has been given since.
 */
export class Detour implements Pick<BlockDevice, 'read' | 'write' | 'flush'> {
  isTaken = false;
  /** While it cannot be taken, reads go straight into their callers' buffers. */
  private isPossible = false;
  private stragglers = 0;
  /** Indexed by ticket. */
  private waiters: (((error: IoError) => void) | undefined)[] = [];
  private freeTickets: number[] = [];

  constructor(private readonly device: BlockDevice) {}

  steer(isHung: boolean, isPossible: boolean): void {
    this.isPossible = isPossible;
    this.isTaken = (isHung && isPossible) || this.stragglers > 0;
    if (!this.isTaken) return;
    const waiters = this.waiters.filter((giveUp) => giveUp !== undefined);
    this.stragglers += waiters.length;
    this.waiters = [];
    this.freeTickets = [];
    for (const giveUp of waiters) giveUp(DETOURED);
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    if (this.isTaken) return Promise.reject(DETOURED);
    if (!this.isPossible) return this.device.read(offsetBytes, into);
    const own = ioBuffers.take(into.length);
    return this.follow(this.device.read(offsetBytes, own), own, into);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.isTaken ? Promise.reject(DETOURED) : this.follow(this.device.write(offsetBytes, data));
  }

  /** Never given up: only what is dirty depends on one. */
  flush(): Promise<void> {
    return this.device.flush();
  }

  /** Waits for work that needs the device, or until the detour is taken. */
  waitFor(work: Promise<void>): Promise<void> {
    return this.follow(work).catch((error) => {
      if (error !== DETOURED) throw error;
    });
  }

  private follow(answer: Promise<void>, own?: Uint8Array, into?: Uint8Array): Promise<void> {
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
        } else this.stragglers--;
        if (own) ioBuffers.give(own);
      };
      answer.then(() => end(), end);
    });
  }
}
