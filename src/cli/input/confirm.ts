import { createInterface } from 'node:readline';
import { UserError } from '../../base/errors.js';

/** Asks a question that only "y" or "yes" answers with yes. Ctrl-C and Ctrl-D are a no. */
export async function confirm(question: string): Promise<boolean> {
  if (!process.stdin.isTTY) {
    throw new UserError(
      'There is no terminal to ask on. Nothing was changed.',
      'Add --yes to go ahead without asking.',
    );
  }
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string>((resolve) => {
    terminal.on('close', () => resolve('')).question(`${question} [y/N] `, resolve);
  });
  terminal.close();
  return /^y(es)?$/i.test(answer.trim());
}
