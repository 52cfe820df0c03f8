import { UserError } from '../base/errors.js';
import type { DatabaseConfig } from '../config/database-section.js';
import { statOrNothing } from '../devices/local/sysfs.js';

const FIRST_WAIT_INTERVALS = 15;
const LONGEST_WAIT_MS = 3_600_000;

/** The attempt reached no server, so it can be repeated without a delay. */
export class ServerUnavailable extends UserError {}

/** Spaces out attempts at what a server has refused: each leaves a line in its log, and may count toward a lock-out. */
export class Backoff {
  private waitMs = 0;
  private dueMs = 0;
  private failedPassword: bigint | undefined;

  constructor(private readonly config: Pick<DatabaseConfig, 'intervalMs' | 'passwordFile'>) {}

  /** A new password is tried at once. */
  isDue(): boolean {
    return performance.now() >= this.dueMs || this.passwordStamp() !== this.failedPassword;
  }

  async run<T>(job: () => Promise<T>): Promise<T> {
    const password = this.passwordStamp();
    try {
      const result = await job();
      this.waitMs = this.dueMs = 0;
      return result;
    } catch (error) {
      if (error instanceof ServerUnavailable) throw error;
      const doubledMs = password === this.failedPassword ? 2 * this.waitMs : 0;
      this.waitMs = Math.min(LONGEST_WAIT_MS, doubledMs || FIRST_WAIT_INTERVALS * this.config.intervalMs);
      this.dueMs = performance.now() + this.waitMs;
      this.failedPassword = password;
      throw error;
    }
  }

  private passwordStamp(): bigint | undefined {
    const { passwordFile } = this.config;
    // The login itself reports a file that cannot be read.
    return passwordFile === undefined ? undefined : statOrNothing(passwordFile)?.mtimeNs;
  }
}
