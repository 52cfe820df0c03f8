import { messageOf, UserError } from '../base/errors.js';
import type { Log } from '../base/log.js';

/** The agent tries everything again and again, so it logs a problem only when it begins, changes or ends. */
export class ProblemLog {
  private readonly current = new Map<string, string>();

  constructor(private readonly log: Log) {}

  /** Only the message is logged. A driver's error may carry the settings of its connection, with the password. */
  report(subject: string, error: unknown): void {
    const { problem, remedy } = error instanceof UserError ? error : { problem: messageOf(error), remedy: undefined };
    if (this.current.get(subject) === problem) return;
    this.current.set(subject, problem);
    this.log.warn({ subject, remedy }, problem);
  }

  clear(subject: string): void {
    if (this.current.delete(subject)) this.log.info({ subject }, 'working again');
  }

  /** Reports the error if there is one, and otherwise that the problem is over. */
  update(subject: string, error: unknown): void {
    if (error) this.report(subject, error);
    else this.clear(subject);
  }

  /** Gives undefined if the work fails. */
  async attempt<T>(subject: string, work: () => Promise<T>): Promise<T | undefined> {
    try {
      const result = await work();
      this.clear(subject);
      return result;
    } catch (error) {
      this.report(subject, error);
      return undefined;
    }
  }
}
