import { StringDecoder } from 'node:string_decoder';
import { UserError } from '../base/errors.js';
import { encodingOf } from '../base/files/text-file.js';
import { SECTOR_BYTES } from '../base/units.js';
import type { RequestCollector } from './collector.js';
import { BadRecord, Fields, quoted } from './fields.js';
import { arc } from './formats/arc.js';
import { blkparse } from './formats/blkparse.js';
import { blkreplay } from './formats/blkreplay.js';
import { disksim } from './formats/disksim.js';
import { fio } from './formats/fio.js';
import { msr } from './formats/msr.js';
import { recorded } from './formats/recorded.js';
import { spc } from './formats/spc.js';
import { TRACE_FORMATS, type TraceFormat, type TraceRequest } from './request.js';
import type { ByteSource } from './source.js';
import { isTitle, type TextFormat } from './text-format.js';

export type TextFormatName = Exclude<TraceFormat, 'vscsi' | 'oracleGeneral'>;

/** In the order in which they are tried on a line: the most particular first. */
export const TEXT_FORMATS: Record<TextFormatName, TextFormat> = {
  thermocline: recorded,
  fio,
  blkparse,
  msr,
  blkreplay,
  spc,
  disksim,
  arc,
};

const LONGEST_LINE = 8192;
const MOST_PREAMBLE_LINES = 1000;
const COMMENT = /^\s*#/;

export interface Dialect {
  readonly name: TextFormatName;
  readonly delimiter: string;
}

/** Returns a function that turns each chunk into text in which every line ends with a line feed. */
function textDecoder(head: Buffer): (chunk: Buffer) => string {
  const encoding = encodingOf(head);
  const utf16 = encoding === 'utf-8' ? undefined : new TextDecoder(encoding);
  const utf8 = new StringDecoder('utf8');
  let afterReturn = false;
  return (chunk) => {
    let text = utf16 ? utf16.decode(chunk, { stream: true }) : utf8.write(chunk);
    if (text === '') return text;
    if (afterReturn && text[0] === '\n') text = text.slice(1);
    afterReturn = text.endsWith('\r');
    return text.includes('\r') ? text.replace(/\r\n?/g, '\n') : text;
  };
}

/** The first line that some format recognises decides. */
export function detectDialect(source: ByteSource, wanted?: TextFormatName): Dialect {
  const names = wanted ? [wanted] : (Object.keys(TEXT_FORMATS) as TextFormatName[]);
  const dialects = names.flatMap((name) => TEXT_FORMATS[name].delimiters.map((delimiter) => ({ name, delimiter })));
  const lines = textDecoder(source.head)(source.head).split('\n');
  const fields = new Fields();
  for (const line of lines.filter((one) => one.length <= LONGEST_LINE && !COMMENT.test(one))) {
    const found = dialects.find(({ name, delimiter }) =>
      TEXT_FORMATS[name].recognises(fields.split(line, 0, line.length, delimiter)),
    );
    if (found) return found;
  }
  if (wanted) return dialects[0];
  if (lines.some((line) => line.includes('\0'))) {
    throw new UserError(
      `${source.name} holds binary data, and is neither a vscsi nor an oracleGeneral trace.`,
      'Give a trace of requests, not a disk or its image. `thermocline trace record` and blkparse write one.',
    );
  }
  const first = lines.findIndex((line) => line.trim() !== '' && !COMMENT.test(line));
  if (first < 0) throw new UserError(`${source.name} holds no requests.`, 'Give a trace with reads or writes in it.');
  const reason = lines[first].length > LONGEST_LINE ? `is over ${LONGEST_LINE} characters long` : 'fits none';
  throw new UserError(
    `Cannot tell the format of ${source.name}: line ${first + 1} ${reason}: ${quoted(lines[first])}`,
    `Name one with --format to see what it expects: ${TRACE_FORMATS.join(', ')}.`,
  );
}

export async function* readText(
  source: ByteSource,
  { name, delimiter }: Dialect,
  out: RequestCollector,
  unitBytes = 1,
): AsyncGenerator<TraceRequest[]> {
  const format = TEXT_FORMATS[name];
  const head = textDecoder(source.head)(source.head);
  const parser = format.parser({ out, head, unitBytes });
  const fields = new Fields();
  /** Files that were joined repeat their headings. */
  const preamble = new Set<string>();
  let lineNumber = 0;

  const refusal = (line: string, reason: string): UserError =>
    new UserError(
      `Cannot read line ${lineNumber} of ${source.name} as ${name}: ${reason}.\n  ${quoted(line)}`,
      `A request in this format is: ${format.layout}\nMend or remove the line, or name another format with --format.`,
    );

  const isPreamble = (): boolean => {
    if (out.requests > 0 || preamble.size === MOST_PREAMBLE_LINES) {
      return preamble.size > 0 && !fields.startsWithDigit(0) && preamble.has(fields.span(0, fields.count - 1));
    }
    if (!(format.isPreamble ?? isTitle)(fields)) return false;
    preamble.add(fields.span(0, fields.count - 1));
    return true;
  };

  const readLine = (text: string, start: number, end: number): void => {
    lineNumber++;
    fields.split(text, start, end, delimiter);
    if (fields.count > 0 && !fields.isComment() && !isPreamble()) parser.line(fields);
  };

  /** Reads the whole lines, and returns what follows them. */
  const readLines = (text: string): string => {
    for (let start = 0; ; ) {
      const end = text.indexOf('\n', start);
      if ((end < 0 ? text.length : end) - start > LONGEST_LINE) {
        lineNumber++;
        throw refusal(text.slice(start), `it is over ${LONGEST_LINE} characters long`);
      }
      if (end < 0) return text.slice(start);
      try {
        readLine(text, start, end);
      } catch (error) {
        throw error instanceof BadRecord ? refusal(text.slice(start, end), error.message) : error;
      }
      start = end + 1;
    }
  };

  /** What follows the last line end: a whole line, or the part of one that a killed tracer or `head -c` left. */
  const readLastLine = (line: string): TraceRequest[] => {
    const { warnings } = out.catalogue;
    try {
      readLine(line, 0, line.length);
    } catch (error) {
      if (!(error instanceof BadRecord)) throw error;
      if (out.requests === 0) throw refusal(line, error.message);
      warnings.push(`The trace is cut short in line ${lineNumber}, which was left out: ${quoted(line)}`);
    }
    const requests = out.takeBatch();
    if (requests.some(({ lengthBytes }) => lengthBytes % SECTOR_BYTES !== 0)) {
      warnings.push(`The trace may be cut short in line ${lineNumber}, which was read as it is: ${quoted(line)}`);
    }
    return requests;
  };

  const decode = textDecoder(source.head);
  let rest = '';
  for await (const chunk of source.chunks) {
    rest = readLines(rest + decode(chunk));
    yield out.takeBatch();
  }
  yield readLastLine(rest);
  parser.end?.();
}
