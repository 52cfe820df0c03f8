import { z } from 'zod';
import type { RecheckRequest } from '../../hints/protocol.js';

/** The agent gets no more than this at a time. */
const MOST_AT_ONCE = 256;

export const recheckReport = z.strictObject({ done: z.array(z.number()) });

/**
 * The kernel writes a page home in 4 KiB parts, and may keep one of them for half a minute: the page then looks torn.
 * So before a page is called bad, the agent is asked to push out whatever the kernel still has of it.
 */
export class RecheckQueue {
  private readonly open = new Map<number, RecheckRequest>();
  private lastId = 0;

  /** Returns the request's id. */
  ask(request: Omit<RecheckRequest, 'id'>): number {
    this.open.set(++this.lastId, { id: this.lastId, ...request });
    return this.lastId;
  }

  isOpen(id: number): boolean {
    return this.open.has(id);
  }

  close(ids: readonly number[]): void {
    for (const id of ids) this.open.delete(id);
  }

  list(): RecheckRequest[] {
    return [...this.open.values()].slice(0, MOST_AT_ONCE);
  }
}
