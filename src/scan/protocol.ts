import type { FilterSpec, Totals } from './filter.js';
import type { BatchPage } from './page-batch.js';

/** Pages by why they were not checked, or not given to a filter. Reasons with no page are left out. */
export type PageCounts = Record<string, number>;

/** `POST /v1/scan` sends this as an update, and the scan lasts until the client hangs up. */
export interface OpenScan {
  readonly id: string;
  readonly filter: FilterSpec;
}

export interface ScanEnd {
  readonly skipped_pages: PageCounts;
  /** Why the result may lack pages that are not counted as skipped. */
  readonly warnings: readonly string[];
}

/** The answer to `POST /v1/scan/next`. Its payload is the pages, if they are listed, and else the filter's records. */
export interface StepHeader {
  readonly pages?: readonly BatchPage[];
  readonly totals?: Totals;
  readonly page_count: number;
  readonly page_bytes: number;
  readonly done_bytes: number;
  readonly total_bytes: number;
  /** What these pages took to read and to filter, and how long the daemon had the request. */
  readonly read_ms: number;
  readonly filter_ms: number;
  readonly held_ms: number;
  readonly end?: ScanEnd;
}

/** A line of JSON, then the payload. */
export function encodeStep(header: StepHeader, payload: readonly Uint8Array[]): Uint8Array {
  return Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), ...payload]);
}

export function decodeStep(reply: Buffer): { header: StepHeader; payload: Uint8Array } {
  const end = reply.indexOf('\n');
  return { header: JSON.parse(reply.toString('utf8', 0, end)), payload: reply.subarray(end + 1) };
}
