import { formatSize } from '../../base/units.js';
import type { Progress } from '../../cache/core/tasks.js';
import { roughDuration } from './benefit-text.js';
import { note, withStatusLine } from './status-line.js';

/** After this long, the job's own pace says more than the estimate that it began with. */
const PACE_KNOWN_MS = 3000;

interface Start {
  readonly atMs: number;
  readonly doneBytes: number;
  readonly leftMs: number | undefined;
}

/** A drain's estimate is for an idle disk, so it is stretched by as much as the drain has fallen behind it. */
function timeLeftMs(start: Start, elapsedMs: number, leftMs: number | undefined): number | undefined {
  if (leftMs === undefined || start.leftMs === undefined) return undefined;
  const gainedMs = start.leftMs - leftMs;
  return elapsedMs < PACE_KNOWN_MS || gainedMs <= 0 ? leftMs : (leftMs * elapsedMs) / gainedMs;
}

/** Runs a job that works through some bytes, and shows on stderr how far it is and how long the rest will take. */
export function withProgress<T>(label: string, job: (progress: Progress) => Promise<T>): Promise<T> {
  let start: Start | undefined;
  let lastDoneBytes = 0;
  return withStatusLine((show) =>
    job((doneBytes, totalBytes, leftMs) => {
      if (totalBytes === 0) return;
      const isFirst = start === undefined;
      // A count that starts again is the job's next stage.
      if (!start || doneBytes < lastDoneBytes) start = { atMs: performance.now(), doneBytes, leftMs };
      lastDoneBytes = doneBytes;
      const elapsedMs = performance.now() - start.atMs;
      const remainingMs = timeLeftMs(start, elapsedMs, leftMs);
      const details = [
        `${Math.floor((100 * doneBytes) / totalBytes)}%`,
        doneBytes > start.doneBytes && `${formatSize((1000 * (doneBytes - start.doneBytes)) / elapsedMs)}/s`,
        remainingMs && `about ${roughDuration(remainingMs)} left`,
      ];
      const line = `${label}: ${formatSize(doneBytes)} of ${formatSize(totalBytes)} (${details.filter(Boolean).join(', ')})`;
      // A log would otherwise stay silent for the first seconds.
      if (isFirst && !process.stderr.isTTY) note(line);
      else show(line);
    }),
  );
}
