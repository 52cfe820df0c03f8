import { z } from 'zod';
import type { RecheckRequest } from '../../hints/protocol.js';

/** The agent gets no more than this at a time. */
const MOST_AT_ONCE = 256;

export const recheckReport = z.strictObject({ done: z.array(z.number()) });

/**
 * What the agent must do before a page is called damaged. It has the kernel write the page out, since the kernel writes
 * in 4 KiB parts and may keep one for half a minute. It also maps the file and reads its header again.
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
