import { InvalidArgumentError, Option } from 'commander';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { TRACE_FORMATS, type TraceFormat } from '../../trace/request.js';
import type { SpooledTrace } from '../../trace/spool.js';
import { formatCount, note, withStatusLine } from '../output/status-line.js';
import { choiceArgument, sizeArgument } from './arguments.js';

const LARGEST_RATIO = 100;

export interface TraceInputOptions {
  readonly format?: TraceFormat;
  readonly unit?: number;
  readonly compression?: number;
}

export function formatOption(): Option {
  return new Option(
    '--format <name>',
    `the trace's format, if it is not detected: ${TRACE_FORMATS.join(', ')}`,
  ).argParser(choiceArgument(TRACE_FORMATS));
}

export function unitOption(): Option {
  const help =
    'what one address in the trace stands for (default: a 512-byte sector; in arc traces, 4KiB; in oracleGeneral, what fits)';
  return new Option('--unit <size>', help).argParser(sizeArgument);
}

function ratioArgument(text: string): number {
  const ratio = text.trim().toLowerCase() === 'off' ? 1 : Number(text.replace(/[x×]\s*$/i, ''));
  if (!(ratio >= 1 && ratio <= LARGEST_RATIO))
    throw new InvalidArgumentError(`Give a ratio from 1 to ${LARGEST_RATIO}, such as 1.9, or off.`);
  return ratio;
}

export function compressionOption(): Option {
  const help = 'how well the data compresses, as `status` shows it (default: what the recording noted, or else 1)';
  return new Option('--compression <ratio>', help).argParser(ratioArgument);
}

/** Reads a command's trace, with progress and warnings on stderr. `show` updates the progress line. */
export async function withTraceInput<T>(
  path: string,
  { format, unit, compression }: TraceInputOptions,
  use: (trace: SpooledTrace, show: (line: string) => void) => Promise<T>,
): Promise<T> {
  if (path === '-' && process.stdin.isTTY) {
    throw new UserError('Standard input is a terminal.', 'Pipe a trace in, or give its path.');
  }
  const { withSpooledTrace } = await import('../../trace/spool.js');
  return withStatusLine((show) => {
    const onProgress = (requests: number): void => show(`Reading: ${formatCount(requests)} requests`);
    return withSpooledTrace(path, { format, unitBytes: unit, onProgress }, (trace) => {
      for (const warning of trace.warnings) note(`warning: ${warning}`);
      if (unit === undefined && trace.unitBytes !== undefined) {
        note(
          `Assuming that one address in this ${trace.format} trace is ${formatSize(trace.unitBytes)}. --unit sets another size.`,
        );
      }
      if (compression === undefined && (trace.compression ?? 1) > 1) {
        note(`The recording noted that its data compresses ${trace.compression}×. --compression sets another ratio.`);
      }
      return use({ ...trace, compression: compression ?? trace.compression }, show);
    });
  });
}
