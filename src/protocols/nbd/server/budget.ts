import { KIB } from '../../../base/units.js';
import type { NbdLimits } from './types.js';

/** What a request is charged: its buffer as the pool rounds it, and never nothing, which also bounds their number. */
export function chargeFor(payloadBytes: number): number {
  return payloadBytes <= 4 * KIB ? 4 * KIB : 1 << (32 - Math.clz32(payloadBytes - 1));
}

export interface Borrower {
  heldBytes: number;
  /** Called when a refused `take` is worth trying again. */
  retry(): void;
}

/** Bounds the buffers of requests: each connection has a reserve, and beyond it queues for one shared pool. */
export class Budget {
  private lentBytes = 0;
  private readonly queue: Borrower[] = [];

  constructor(private readonly limits: NbdLimits) {}

  /** Whether the borrower holds shared buffers while another waits for some. */
  keepsOthersWaiting(borrower: Borrower): boolean {
    return this.beyondReserve(borrower.heldBytes) > 0 && this.queue.some((waiter) => waiter !== borrower);
  }

  /** After a refusal, try again on `retry` and after each `give` of one's own. */
  take(borrower: Borrower, bytes: number): boolean {
    const { queue, limits } = this;
    if (borrower.heldBytes + bytes > limits.connectionBytes) return false;
    const loanBytes = this.beyondReserve(borrower.heldBytes + bytes) - this.beyondReserve(borrower.heldBytes);
    const mustQueue = (queue.length > 0 && queue[0] !== borrower) || this.lentBytes + loanBytes > limits.sharedBytes;
    if (loanBytes > 0 && mustQueue) {
      if (!queue.includes(borrower)) queue.push(borrower);
      return false;
    }
    this.lentBytes += loanBytes;
    borrower.heldBytes += bytes;
    if (queue.length > 0) this.withdraw(borrower);
    return true;
  }

  give(borrower: Borrower, bytes: number): void {
    const repaidBytes = this.beyondReserve(borrower.heldBytes) - this.beyondReserve(borrower.heldBytes - bytes);
    this.lentBytes -= repaidBytes;
    borrower.heldBytes -= bytes;
    if (repaidBytes > 0) this.wakeFirst();
  }

  /** Gives up the borrower's place in the queue, if it has one. */
  withdraw(borrower: Borrower): void {
    const place = this.queue.indexOf(borrower);
    if (place >= 0) this.queue.splice(place, 1);
    if (place === 0) this.wakeFirst();
  }

  private wakeFirst(): void {
    if (this.queue.length > 0) queueMicrotask(() => this.queue[0]?.retry());
  }

  private beyondReserve(heldBytes: number): number {
    return Math.max(0, heldBytes - this.limits.reservedBytes);
  }
}
