import { IoError } from '../../base/errors.js';
import type { EngineContext } from '../core/context.js';

/** A worn SSD may lose a flash page now and then. One that loses this many blocks within an hour is failing. */
const MOST_BAD_BLOCKS = 32;
const WINDOW_MS = 3_600_000;
const LOG_EVERY_MS = 10_000;

/** Logs the blocks that the SSD failed to read, with the cause, and decides when it has failed as a whole. */
export class ReadErrors {
  private tooMany: IoError | undefined;
  private recentMs: number[] = [];
  private loggedMs = Number.NEGATIVE_INFINITY;

  constructor(private readonly context: EngineContext) {}

  get failure(): IoError | undefined {
    return this.tooMany;
  }

  add(error: IoError): void {
    if (this.tooMany) return;
    const nowMs = this.context.clock.nowMs();
    this.recentMs = [...this.recentMs.filter((atMs) => nowMs - atMs < WINDOW_MS), nowMs];
    const blocks = this.recentMs.length;
    if (nowMs - this.loggedMs >= LOG_EVERY_MS) {
      this.loggedMs = nowMs;
      const fields = { code: error.code, error: error.message, blocks_in_last_hour: blocks };
      this.context.log.warn(fields, 'the SSD failed a read');
    }
    if (blocks < MOST_BAD_BLOCKS) return;
    const message = `${blocks} blocks could not be read, the last with ${error.code}: ${error.message}`;
    this.tooMany = new IoError(error.code, message, { cause: error });
  }
}
