import { Option } from 'commander';
import { formatDuration } from '../../base/units.js';
import type { Config } from '../../config/schema.js';
import type { RecordingTotals, RecordOptions } from '../../daemon/recording/record.js';
import { formatCount, note, withStatusLine } from '../output/status-line.js';

const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

function describe({ requests, elapsedMs }: RecordingTotals): string {
  return `${formatCount(requests)} requests in ${formatDuration(elapsedMs)}`;
}

/** The running daemon, or a disk that it does not serve. */
export type TraceSource = { readonly stateDir: string } | { readonly device: string; readonly config?: Config };

export function deviceOption(): Option {
  return new Option(
    '--device <disk|folder>',
    'record this disk, or the one under this folder, instead of the daemon (as root)',
  );
}

async function record(source: TraceSource, path: string, options: RecordOptions): Promise<RecordingTotals> {
  if ('stateDir' in source) {
    return (await import('../../daemon/recording/record.js')).recordTrace(source.stateDir, path, options);
  }
  const { recordDisk } = await import('../../advisor/disk-tracing/record-disk.js');
  const onWarning = (message: string): void => note(`warning: ${message}`);
  return recordDisk(source.device, path, { ...options, config: source.config, onWarning });
}

/** Records a trace, with progress on stderr. Ctrl-C ends it early; a second one ends the process. */
export async function recordUntilInterrupted(
  source: TraceSource,
  path: string,
  durationMs?: number,
): Promise<RecordingTotals> {
  const interrupted = new AbortController();
  const interrupt = (): void => interrupted.abort();
  let announced = false;
  for (const signal of ENDING_SIGNALS) process.once(signal, interrupt);
  try {
    const totals = await withStatusLine((show) =>
      record(source, path, {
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
