import { formatSize } from '../base/units.js';
import type { Progress } from '../cache/types.js';

/** Keeps users' text from steering the terminal. Line breaks stay. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, '?');
}

export function print(text: string): void {
  process.stdout.write(`${printable(text)}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, undefined, 2)}\n`);
}

/** Pads cells into columns. The first `textColumns` are aligned left, the others right. */
export function formatTable(rows: readonly (readonly string[])[], textColumns = 1): string {
  const widths = rows[0].map((_, column) => rows.reduce((most, row) => Math.max(most, row[column].length), 0));
  const pad = (cell: string, column: number): string =>
    column < textColumns ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return rows.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

const LOG_LINE_EVERY_MS = 5000;

/** Runs a job and shows its progress on stderr: one line that updates on a terminal, occasional lines in a log. */
export async function withProgress<T>(label: string, job: (progress: Progress) => Promise<T>): Promise<T> {
  const { stderr } = process;
  const startedMs = performance.now();
  let shownMs = Number.NEGATIVE_INFINITY;
  try {
    return await job((doneBytes, totalBytes) => {
      const nowMs = performance.now();
      if (totalBytes === 0 || (!stderr.isTTY && nowMs - shownMs < LOG_LINE_EVERY_MS)) return;
      shownMs = nowMs;
      const share = `${Math.floor((100 * doneBytes) / totalBytes)}%`;
      const rate = nowMs - startedMs > 1000 ? `, ${formatSize((1000 * doneBytes) / (nowMs - startedMs))}/s` : '';
      const line = `${label}: ${formatSize(doneBytes)} of ${formatSize(totalBytes)} (${share}${rate})`;
      stderr.write(stderr.isTTY ? `\r${line}\x1b[K` : `${line}\n`);
    });
  } finally {
    if (stderr.isTTY) stderr.write('\r\x1b[K');
  }
}
