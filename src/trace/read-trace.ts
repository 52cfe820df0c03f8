import { UserError } from '../base/errors.js';
import { Collector } from './collector.js';
import { quoted } from './fields.js';
import { isVscsi, readVscsi } from './formats/vscsi.js';
import type { TraceCatalogue, TraceFormat, TraceOptions, TraceRequest } from './request.js';
import { openSource } from './source.js';
import { detectDialect, readText, TEXT_FORMATS } from './text-reader.js';

export interface TraceSummary extends TraceCatalogue {
  readonly format: TraceFormat;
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
    const out = new Collector();
    const { format, unitBytes } = options;
    const binary = format === 'vscsi' || (format === undefined && isVscsi(source.head));
    const dialect = binary ? undefined : detectDialect(source, format);
    if (dialect && unitBytes !== undefined && TEXT_FORMATS[dialect.name].unitBytes === undefined) {
      out.catalogue.warnings.push(`Addresses in ${dialect.name} traces are bytes, so --unit does not scale them.`);
    }
    const batches = dialect ? readText(source, dialect, out, unitBytes) : readVscsi(source, out, unitBytes);
    for await (const batch of batches) if (batch.length > 0) onBatch(batch);
    const name = dialect?.name ?? 'vscsi';
    if (out.requests === 0) {
      throw new UserError(
        `${source.name}, read as ${name}, holds no requests.`,
        'Give a trace with reads or writes in it.',
      );
    }
    warnOfUnreadableNames(out.catalogue);
    return { format: name, ...out.catalogue };
  } finally {
    source.close();
  }
}
