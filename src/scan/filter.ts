import { UserError } from '../base/errors.js';
import { formatSize, KIB, MIB } from '../base/units.js';
import type { BatchPage } from './page-batch.js';

export const FILTER_LIMITS = {
  sourceBytes: 64 * KIB,
  /** Of processor time, so that a busy host does not fail a correct filter. */
  pageMs: 1000,
  memoryBytes: 64 * MIB,
  pageOutputBytes: 16 * KIB,
  totals: 64,
  totalNameLength: 64,
  /** No scan can add so many of these that the sum overflows. */
  amount: 1e290,
};

export const BUILT_IN_FILTERS = ['changed', 'free-space'] as const;

/** All that it takes to run a filter, on either side of the control socket. */
export interface FilterSpec {
  readonly name: string;
  /** JavaScript, unless it is built in. */
  readonly source?: string;
  /** In decimal. Only pages with a later LSN reach the filter. */
  readonly since_lsn?: string;
}

/** Sums by object and then by name. They add up in any order, which lets a filter move between any two pages. */
export type Totals = [object: string, name: string, amount: number][];

export interface FilterResult {
  /** A line of JSON for each record. */
  readonly records: Uint8Array;
  readonly totals: Totals;
}

export type Filter = (page: BatchPage, bytes: Uint8Array, output: FilterOutput) => void;

export class TotalsSum {
  readonly byObject = new Map<string, Map<string, number>>();

  add(object: string, name: string, amount: number): void {
    const sums = this.byObject.get(object) ?? new Map<string, number>();
    this.byObject.set(object, sums.set(name, (sums.get(name) ?? 0) + amount));
  }

  list(): Totals {
    return [...this.byObject].flatMap(([object, sums]) =>
      [...sums].map(([name, amount]): Totals[number] => [object, name, amount]),
    );
  }
}

/** Collects what a filter makes of a batch, within the limits. */
export class FilterOutput {
  private lines: string[] = [];
  private sums = new TotalsSum();
  private readonly names = new Set<string>();
  private object = '';
  private pageOutputBytes = 0;

  startPage({ source }: BatchPage): void {
    this.object = source.object;
    this.pageOutputBytes = 0;
  }

  emit(json: string): void {
    this.pageOutputBytes += Buffer.byteLength(json) + 1;
    if (this.pageOutputBytes > FILTER_LIMITS.pageOutputBytes) {
      throw new UserError(
        `it emitted more than ${formatSize(FILTER_LIMITS.pageOutputBytes)} for one page`,
        'Emit less, or sum with add().',
      );
    }
    this.lines.push(`${json}\n`);
  }

  add(name: string, amount: number): void {
    const { totals, totalNameLength } = FILTER_LIMITS;
    if (
      name.length > totalNameLength ||
      this.names.add(name).size > totals ||
      !(Math.abs(amount) <= FILTER_LIMITS.amount)
    ) {
      throw new UserError(
        'it passed the limits of add()',
        `Give it numbers within ±${FILTER_LIMITS.amount}, under at most ${totals} names of up to ${totalNameLength} characters.`,
      );
    }
    this.sums.add(this.object, name, amount);
  }

  take(): FilterResult {
    const result = { records: new TextEncoder().encode(this.lines.join('')), totals: this.sums.list() };
    this.lines = [];
    this.sums = new TotalsSum();
    return result;
  }
}
