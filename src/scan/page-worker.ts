import { readlinkSync } from 'node:fs';
import { constants, setPriority } from 'node:os';
import { crc32 } from 'node:zlib';
import { messageOf, UserError } from '../base/errors.js';
import { checkPage } from '../pages/checksums/check.js';
import { isFault, type Verdict } from '../pages/checksums/verdict.js';
import { lsnOf } from '../pages/summary.js';
import { BUILT_IN } from './built-in.js';
import { type Filter, FilterOutput, type FilterResult, type FilterSpec } from './filter.js';
import { bytesOf, type PageBatch } from './page-batch.js';

export interface Checked {
  readonly verdict: Verdict;
  /** Of a faulty page: tells whether a second read saw the same bytes. */
  readonly fingerprint?: number;
}

/** An error loses its class between threads. */
export type Outcome<Value> = { readonly value: Value } | { readonly problem: string; readonly remedy: string };

export interface ThreadSetup {
  /** Counts the pages that the filter has begun, for the watchdog. */
  readonly pagesBegun: Int32Array;
  readonly isBackground: boolean;
  readonly needsSandbox: boolean;
}

const output = new FilterOutput();
let pagesBegun: Int32Array;
let compile = ({ name }: FilterSpec): Filter => BUILT_IN[name as keyof typeof BUILT_IN];
let filter: Filter;
let sinceLsn: bigint | undefined;

function attempt<Value>(work: () => Value): Outcome<Value> {
  try {
    return { value: work() };
  } catch (error) {
    const { problem, remedy } =
      error instanceof UserError ? error : { problem: messageOf(error), remedy: 'Use less memory and recursion.' };
    return { problem, remedy };
  }
}

/** Returns the thread's folder under /proc. */
export async function setUp(setup: ThreadSetup): Promise<string> {
  pagesBegun = setup.pagesBegun;
  if (setup.needsSandbox) compile = await (await import('./sandbox.js')).createSandbox(output);
  // On Linux this is the thread's own priority. It fails if that is lower already.
  if (setup.isBackground) attempt(() => setPriority(constants.priority.PRIORITY_BELOW_NORMAL));
  return `/proc/${readlinkSync('/proc/thread-self')}`;
}

export function load(spec: FilterSpec): Outcome<void> {
  sinceLsn = spec.since_lsn === undefined ? undefined : BigInt(spec.since_lsn);
  return attempt(() => {
    filter = compile(spec);
  });
}

export function run({ pages, data }: PageBatch): Outcome<FilterResult> {
  return attempt(() => {
    for (const page of pages) {
      const bytes = bytesOf(data, page);
      Atomics.add(pagesBegun, 0, 1);
      if (sinceLsn !== undefined && lsnOf(bytes, page.source.format) <= sinceLsn) continue;
      output.startPage(page);
      filter(page, bytes, output);
    }
    return output.take();
  });
}

export default function check({ pages, data }: PageBatch): Checked[] {
  return pages.map((page) => {
    const bytes = bytesOf(data, page);
    const verdict = checkPage(bytes, page.number, page.source);
    return isFault(verdict) ? { verdict, fingerprint: crc32(bytes) } : { verdict };
  });
}
