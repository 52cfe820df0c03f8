import { UserError } from '../../base/errors.js';
import { type Hint, KINDS, NO_HINT, PINNED, WRITE_TYPES } from '../../policies/hint.js';
import type { RequestCollector } from '../collector.js';
import { BadRecord, BLANKS, type Fields, quoted } from '../fields.js';
import { OPERATIONS } from '../request.js';
import type { Parser, TextFormat } from '../text-format.js';

/** Version 2 adds the `source` and `elapsed` lines. A trace of the daemon needs neither, so older releases can read it. */
export const DAEMON_TRACE_VERSION = 1;
export const DISK_TRACE_VERSION = 2;

const SIGNATURE = /^thermocline\s+trace\s+(\d+)$/i;
/** The lines that come before the first request and have no number in second place. */
const HEADING = /^(?:thermocline\s+trace\s+\d+|source\s+(?:disk|daemon))$/i;

function byName<T extends string>(names: readonly T[]): Map<string, T> {
  return new Map(names.map((name) => [name, name]));
}

const OPERATION_NAMES = byName(OPERATIONS);
const KIND_NAMES = byName(KINDS);
const WRITE_TYPE_NAMES = byName(WRITE_TYPES);
const SOURCES = byName(['daemon', 'disk']);
const KEYWORDS = byName(['thermocline', 'source', 'elapsed', 'volume', 'object', 'dropped', 'end']);

/** The rest of the line: a JSON string, or plain text in a trace written by hand. */
function nameFrom(fields: Fields, index: number): string {
  fields.expect(index + 1, Number.POSITIVE_INFINITY);
  const text = fields.span(index, fields.count - 1);
  try {
    return JSON.parse(text.startsWith('"') ? text : JSON.stringify(text));
  } catch {
    throw new BadRecord(`the name ${quoted(text)} is not a JSON string`);
  }
}

function hintFrom(fields: Fields): Hint {
  if (fields.count === 6) return NO_HINT;
  fields.expect(10);
  const priority = fields.integer(8, 'priority');
  if (priority > PINNED) throw new BadRecord(`the priority is over ${PINNED}`);
  const objectId = fields.integer(6, 'object');
  if (objectId >= 2 ** 32) throw new BadRecord('the object number is too large');
  const kind = fields.choice(7, 'kind', KIND_NAMES);
  return { objectId, kind, priority, writeType: fields.choice(9, 'write type', WRITE_TYPE_NAMES) };
}

class RecordedParser implements Parser {
  private readonly volumes = new Map<number, number>();
  private dropped = 0;
  private ended = false;

  constructor(private readonly out: RequestCollector) {}

  line(fields: Fields): void {
    if (fields.startsWithDigit(0)) {
      this.request(fields);
      return;
    }
    const keyword = fields.choice(0, 'keyword', KEYWORDS);
    this.ended = keyword === 'end';
    if (this.ended && fields.count === 3 && fields.word(1).toLowerCase() === 'compression') {
      this.out.catalogue.compression = fields.decimal(2, 'compression ratio');
    }
    if (keyword === 'thermocline') this.checkVersion(fields.integer(2, 'version'));
    if (keyword === 'source') this.out.catalogue.isOfBareDisk = fields.choice(1, 'source', SOURCES) === 'disk';
    if (keyword === 'elapsed') this.out.catalogue.recordedMs = fields.decimal(1, 'time');
    if (keyword === 'dropped') this.dropped += fields.integer(1, 'count');
    if (keyword === 'object') this.out.catalogue.objects.set(fields.integer(1, 'object'), nameFrom(fields, 2));
    if (keyword === 'volume') {
      this.volumes.set(fields.integer(1, 'volume'), this.out.volume(nameFrom(fields, 3), fields.integer(2, 'size')));
    }
  }

  end(): void {
    const { warnings } = this.out.catalogue;
    if (this.dropped > 0) warnings.push(`The recorder fell behind and left out ${this.dropped} requests.`);
    if (!this.ended) warnings.push('The trace has no "end" line, so it may be cut short.');
  }

  private checkVersion(version: number): void {
    if (version <= DISK_TRACE_VERSION) return;
    const problem = `The trace has format version ${version}, and this release reads up to ${DISK_TRACE_VERSION}.`;
    throw new UserError(problem, 'Upgrade Thermocline to read it.');
  }

  private request(fields: Fields): void {
    fields.expect(6, 10);
    const issuedMs = fields.decimal(0, 'issue time');
    const tookMs = fields.decimal(1, 'completion time') - issuedMs;
    if (tookMs < 0) throw new BadRecord('it completes before it is issued');
    const volume = this.volumes.get(fields.integer(2, 'volume'));
    if (volume === undefined) throw new BadRecord(`no "volume ${fields.word(2)}" line comes before it`);
    const operation = fields.choice(3, 'operation', OPERATION_NAMES);
    const offsetBytes = fields.integer(4, 'offset');
    this.out.add(volume, operation, offsetBytes, fields.integer(5, 'length'), issuedMs, tookMs, hintFrom(fields));
  }
}

/** What `trace record` writes; see docs/reference/traces.md. */
export const recorded: TextFormat = {
  layout: 'ISSUED_MS COMPLETED_MS VOLUME OPERATION OFFSET BYTES [OBJECT KIND PRIORITY WRITE_TYPE]',
  delimiters: [BLANKS],
  recognises: (fields) => SIGNATURE.test(fields.span(0, 2)),
  isPreamble: (fields) =>
    !fields.startsWithDigit(0) &&
    !fields.startsWithDigit(1) &&
    !HEADING.test(fields.span(0, Math.min(2, fields.count - 1))),
  parser: ({ out }) => new RecordedParser(out),
};
