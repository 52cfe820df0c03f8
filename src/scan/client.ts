import { withCleanup } from '../base/async/cleanup.js';
import type { ControlClient } from '../protocols/control/client.js';
import { type FilterResult, type Totals, TotalsSum } from './filter.js';
import { PageThread } from './page-thread.js';
import { decodeStep, type OpenScan, type ScanEnd } from './protocol.js';
import { type Side, SideChooser } from './side-chooser.js';

export interface ScanOptions {
  readonly filter: string;
  readonly tables: readonly string[];
  readonly sinceLsn?: bigint;
  /** Unless given, the filter runs wherever it measures faster. */
  readonly place?: Side;
  /** Gets lines of JSON. The scan waits for it. */
  readonly onRecords: (lines: Uint8Array) => unknown;
  readonly progress?: (doneBytes: number, totalBytes: number) => void;
}

export interface ScanResult extends ScanEnd {
  readonly totals: Totals;
  readonly pages: Record<Side, number>;
  readonly moves: number;
}

async function runSteps(control: ControlClient, { id, filter }: OpenScan, options: ScanOptions): Promise<ScanResult> {
  const chooser = new SideChooser(options.place);
  const sums = new TotalsSum();
  const pages = { daemon: 0, command: 0 };
  let thread: PageThread | undefined;
  let latencyMs = Number.POSITIVE_INFINITY;
  return withCleanup(async (cleanup) => {
    for (;;) {
      const { place, mostBytes } = chooser.next();
      if (place === 'command') thread ??= cleanup.closing(await PageThread.start(false, filter));
      const askedMs = performance.now();
      const reply = await control.call<Buffer>('POST', '/v1/scan/next', { id, place, most_bytes: mostBytes });
      const answeredMs = performance.now();
      const { header, payload } = decodeStep(reply);
      const result: FilterResult = (header.pages?.length &&
        (await thread?.filter({ pages: header.pages, data: payload }))) || {
        records: payload,
        totals: header.totals ?? [],
      };
      // A round trip costs the same on both sides, and would make a short trial look slow.
      const awayMs = answeredMs - askedMs - header.held_ms;
      latencyMs = Math.min(latencyMs, awayMs);
      const filterMs = header.filter_ms + performance.now() - answeredMs;
      chooser.record(header.page_bytes, { diskMs: header.read_ms, linkMs: awayMs - latencyMs, filterMs });

      pages[place] += header.page_count;
      for (const total of result.totals) sums.add(...total);
      if (result.records.length > 0) await options.onRecords(result.records);
      options.progress?.(header.done_bytes, header.total_bytes);
      if (header.end) return { ...header.end, totals: sums.list(), pages, moves: chooser.moves };
    }
  });
}

/** The command's side of a scan. */
export async function scan(control: ControlClient, options: ScanOptions): Promise<ScanResult> {
  const hangUp = new AbortController();
  const request = { filter: options.filter, tables: options.tables, since_lsn: options.sinceLsn?.toString() };
  const opened = await new Promise<OpenScan>((onUpdate, reject) => {
    control.call('POST', '/v1/scan', request, { onUpdate, signal: hangUp.signal }).catch(reject);
  });
  return runSteps(control, opened, options).finally(() => hangUp.abort());
}
