import { formatSize } from '../../base/units.js';
import type { Progress } from '../../cache/core/tasks.js';
import { note, withStatusLine } from './status-line.js';

/** Runs a job that works through some bytes, and shows on stderr how far it is. */
export function withProgress<T>(label: string, job: (progress: Progress) => Promise<T>): Promise<T> {
  let startedMs: number | undefined;
  return withStatusLine((show) =>
    job((doneBytes, totalBytes) => {
      if (totalBytes === 0) return;
      const line = `${label}: ${formatSize(doneBytes)} of ${formatSize(totalBytes)}`;
      const share = `${Math.floor((100 * doneBytes) / totalBytes)}%`;
      if (startedMs === undefined) {
        startedMs = performance.now();
        // A log would otherwise stay silent for the first seconds.
        if (!process.stderr.isTTY) note(`${line} (${share})`);
      } else {
        show(`${line} (${share}, ${formatSize((1000 * doneBytes) / (performance.now() - startedMs))}/s)`);
      }
    }),
  );
}
