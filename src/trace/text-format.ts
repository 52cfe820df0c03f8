import type { Operation } from '../cache/volume/request.js';
import type { RequestCollector } from './collector.js';
import type { Fields } from './fields.js';

export interface Parser {
  /** Takes a line that is neither blank nor a comment. Throws `BadRecord`. */
  line(fields: Fields): void;
  end?(): void;
}

interface ParserContext {
  readonly out: RequestCollector;
  readonly unitBytes: number;
  /** The first lines of the trace. */
  readonly head: string;
}

export interface TextFormat {
  /** What a request looks like, for messages. */
  readonly layout: string;
  readonly delimiters: readonly string[];
  /** What an address stands for unless the user says otherwise. Absent where addresses are bytes. */
  readonly unitBytes?: number;
  /** Whether this line marks the format. It need not be valid: the parser says what is wrong with it. */
  recognises(fields: Fields): boolean;
  /** Whether a line ahead of the first request is a title or a note. `isTitle` unless given. */
  isPreamble?(fields: Fields): boolean;
  parser(context: ParserContext): Parser;
}

/** Spreadsheets save a CSV file with any of these. */
export const CSV_DELIMITERS = [',', ';', '\t', '|'];

export const READ_OR_WRITE = new Map<string, Operation>([
  ['r', 'read'],
  ['w', 'write'],
  ['read', 'read'],
  ['write', 'write'],
]);

export function countNumbers(fields: Fields): number {
  return Array.from({ length: fields.count }).filter((_, index) => fields.startsWithDigit(index)).length;
}

/** A line that is mostly numbers is a request, however damaged. */
export function isTitle(fields: Fields): boolean {
  return !fields.startsWithDigit(0) && 2 * countNumbers(fields) <= fields.count;
}
