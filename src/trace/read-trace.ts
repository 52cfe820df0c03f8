import { UserError } from '../base/errors.js';
import { type BinaryFormat, readRecords } from './binary-reader.js';
import { RequestCollector } from './collector.js';
import { quoted } from './fields.js';
import { oracleGeneral } from './formats/oracle-general.js';
import { vscsi } from './formats/vscsi.js';
import type { TraceCatalogue, TraceFormat, TraceOptions, TraceRequest } from './request.js';
import { type ByteSource, openSource } from './source.js';
import { detectDialect, readText, TEXT_FORMATS, type TextFormatName } from './text-reader.js';

export interface TraceSummary extends TraceCatalogue {
  readonly format: TraceFormat;
  /** What one address was taken to stand for. Absent in formats whose addresses are bytes. */
  readonly unitBytes?: number;
}

interface OpenedTrace extends Pick<TraceSummary, 'format' | 'unitBytes'> {
  readonly batches: AsyncIterable<TraceRequest[]>;
}

const BINARY_FORMATS: [Exclude<TraceFormat, TextFormatName>, BinaryFormat][] = [
  ['vscsi', vscsi],
  ['oracleGeneral', oracleGeneral],
];

function startReading(source: ByteSource, options: TraceOptions, out: RequestCollector): OpenedTrace {
  const { head } = source;
  for (const [format, binary] of BINARY_FORMATS) {
    if (options.format ? options.format !== format : !binary.recognises(head)) continue;
    const unitBytes = options.unitBytes ?? binary.unitBytes(head);
    return { format, unitBytes, batches: readRecords(source, format, binary.parser(head, out, unitBytes), out) };
  }
  const dialect = detectDialect(source, options.format as TextFormatName | undefined);
  const usualBytes = TEXT_FORMATS[dialect.name].unitBytes;
  if (options.unitBytes !== undefined && usualBytes === undefined) {
    out.catalogue.warnings.push(`Addresses in ${dialect.name} traces are bytes, so --unit does not scale them.`);
  }
  const unitBytes = usualBytes && (options.unitBytes ?? usualBytes);
  return { format: dialect.name, unitBytes, batches: readText(source, dialect, out, unitBytes) };
}

/** Legacy code pages are not guessed, and a rule for a misread name would match no table. */
function warnOfUnreadableNames({ volumes, objects, warnings }: TraceCatalogue): void {
  const names = [...volumes.map(({ name }) => name), ...objects.values()];
  const unreadable = names.find((name) => name.includes('\uFFFD'));
  if (unreadable !== undefined) warnings.push(`The name ${quoted(unreadable)} is not UTF-8. Save the trace as UTF-8.`);
}

/** Streams a trace, from a file or from standard input (`-`), through `onBatch`. */
export async function readTrace(
  path: string,
  options: TraceOptions,
  onBatch: (requests: TraceRequest[]) => void,
): Promise<TraceSummary> {
  const source = await openSource(path);
  try {
    const out = new RequestCollector();
    const { format, unitBytes, batches } = startReading(source, options, out);
    for await (const batch of batches) if (batch.length > 0) onBatch(batch);
    if (out.requests === 0) {
      throw new UserError(
        `${source.name}, read as ${format}, holds no requests.`,
        'Give a trace with reads or writes in it.',
      );
    }
    warnOfUnreadableNames(out.catalogue);
    return { format, unitBytes, ...out.catalogue };
  } finally {
    source.close();
  }
}
