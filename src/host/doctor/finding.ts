import { codeOf, messageOf, UserError } from '../../base/errors.js';

/** A 'problem' stops the daemon or puts data at risk. A 'warning' costs speed or convenience. */
export interface Finding {
  readonly level: 'ok' | 'warning' | 'problem';
  readonly subject: string;
  readonly message: string;
  readonly remedy: string | null;
}

export type Verdict = Omit<Finding, 'subject'>;

export const ok = (message: string): Verdict => ({ level: 'ok', message, remedy: null });
export const warning = (message: string, remedy: string): Verdict => ({ level: 'warning', message, remedy });
export const problem = (message: string, remedy: string): Verdict => ({ level: 'problem', message, remedy });

/** A check yields its verdicts. One that is refused keeps those so far, and does not stop the others. */
export async function runCheck(subject: string, check: AsyncIterable<Verdict> | Iterable<Verdict>): Promise<Finding[]> {
  const verdicts: Verdict[] = [];
  try {
    for await (const verdict of check) verdicts.push(verdict);
  } catch (error) {
    if (error instanceof UserError) verdicts.push(problem(error.problem, error.remedy));
    else if (codeOf(error))
      verdicts.push(problem(messageOf(error), "Check the path, and run this as the daemon's user."));
    else throw error;
  }
  return verdicts.map(({ level, message, remedy }) => ({ level, subject, message, remedy }));
}
