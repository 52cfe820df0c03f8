import { formatDuration } from '../../base/units.js';
import type { RecordingTotals } from '../../daemon/recording/record.js';
import { formatCount, note, withStatusLine } from '../output/status-line.js';

const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

function describe({ requests, elapsedMs }: RecordingTotals): string {
  return `${formatCount(requests)} requests in ${formatDuration(elapsedMs)}`;
}

/** Records the running daemon, with progress on stderr. Ctrl-C ends it early; a second one ends the process. */
export async function recordUntilInterrupted(
  stateDir: string,
  path: string,
  durationMs?: number,
): Promise<RecordingTotals> {
  const { recordTrace } = await import('../../daemon/recording/record.js');
  const interrupted = new AbortController();
  const interrupt = (): void => interrupted.abort();
  let announced = false;
  for (const signal of ENDING_SIGNALS) process.once(signal, interrupt);
  try {
    const totals = await withStatusLine((show) =>
      recordTrace(stateDir, path, {
        durationMs,
        signal: interrupted.signal,
        onProgress(progress): void {
          if (!announced) note(`Recording${durationMs ? ` for ${formatDuration(durationMs)}` : ''}. Ctrl-C ends it.`);
          announced = true;
          show(describe(progress));
        },
      }),
    );
    note(`Recorded ${describe(totals)}.`);
    if (totals.dropped > 0) {
      note(`${formatCount(totals.dropped)} more were left out: the recorder fell behind. Record to a faster disk.`);
    }
    return totals;
  } finally {
    for (const signal of ENDING_SIGNALS) process.off(signal, interrupt);
  }
}
