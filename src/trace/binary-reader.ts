import { UserError } from '../base/errors.js';
import type { RequestCollector } from './collector.js';
import { BadRecord } from './fields.js';
import type { TraceRequest } from './request.js';
import type { ByteSource } from './source.js';

export interface RecordParser {
  readonly recordBytes: number;
  /** Throws `BadRecord`. */
  record(bytes: Buffer, start: number): void;
}

/** A format of fixed-size records. `head` is the start of the trace. */
export interface BinaryFormat {
  recognises(head: Buffer): boolean;
  /** What an address stands for unless the user says otherwise. */
  unitBytes(head: Buffer): number;
  parser(head: Buffer, out: RequestCollector, unitBytes: number): RecordParser;
}

export function readUint64(bytes: Buffer, start: number): number {
  return bytes.readUInt32LE(start) + bytes.readUInt32LE(start + 4) * 2 ** 32;
}

/** Where each of the first `most` whole records starts. */
export function recordStarts(head: Buffer, recordBytes: number, most = Number.POSITIVE_INFINITY): number[] {
  return Array.from({ length: Math.min(most, Math.floor(head.length / recordBytes)) }, (_, n) => n * recordBytes);
}

export async function* readRecords(
  source: ByteSource,
  formatName: string,
  parser: RecordParser,
  out: RequestCollector,
): AsyncGenerator<TraceRequest[]> {
  const { recordBytes } = parser;
  let record = 1;
  let rest: Buffer = Buffer.alloc(0);
  try {
    for await (const chunk of source.chunks) {
      const bytes = Buffer.concat([rest, chunk]);
      let start = 0;
      for (; start + recordBytes <= bytes.length; start += recordBytes, record++) parser.record(bytes, start);
      rest = bytes.subarray(start);
      yield out.takeBatch();
    }
  } catch (error) {
    if (!(error instanceof BadRecord)) throw error;
    const problem = `Cannot read record ${record} of ${source.name} as ${formatName}: ${error.message}.`;
    throw new UserError(problem, 'Check --unit, name another format with --format, or copy the file again.');
  }
  if (rest.length === 0) return;
  out.catalogue.warnings.push(
    `The trace is cut short: record ${record} ends after ${rest.length} of ${recordBytes} bytes, and was left out.`,
  );
}
