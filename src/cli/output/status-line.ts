import { cutToFit, printable } from './terminal.js';

const TERMINAL_EVERY_MS = 100;
const LOG_EVERY_MS = 5000;

/** Runs a job that shows how it is doing on stderr: one line that updates on a terminal, occasional lines in a log. */
export async function withStatusLine<T>(job: (show: (line: string) => void) => Promise<T>): Promise<T> {
  const { stderr } = process;
  let shownMs = performance.now();
  try {
    return await job((line) => {
      if (performance.now() - shownMs < (stderr.isTTY ? TERMINAL_EVERY_MS : LOG_EVERY_MS)) return;
      shownMs = performance.now();
      stderr.write(stderr.isTTY ? `\r${cutToFit(line, (stderr.columns || 80) - 1)}\x1b[K` : `${line}\n`);
    });
  } finally {
    if (stderr.isTTY) stderr.write('\r\x1b[K');
  }
}

/** Prints a sentence on stderr, in place of any status line. */
export function note(text: string): void {
  process.stderr.write(`${process.stderr.isTTY ? '\r\x1b[K' : ''}${printable(text)}\n`);
}

export function formatCount(count: number): string {
  return String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',');
}
