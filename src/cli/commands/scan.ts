import { Command, InvalidArgumentError } from 'commander';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { isFault } from '../../pages/checksums/verdict.js';
import { parseLsn } from '../../pages/summary.js';
import type { ScanResult } from '../../scan/client.js';
import { SIDES, type Side } from '../../scan/side-chooser.js';
import { choiceArgument } from '../input/arguments.js';
import { configOption } from '../input/config-option.js';
import { controlClient, type StateDirOptions, stateDirOption } from '../input/state-dir-option.js';
import { oneLine } from '../output/hint-text.js';
import { countsText, pagesText } from '../output/page-text.js';
import { withProgress } from '../output/progress.js';
import { formatCount, note } from '../output/status-line.js';
import { formatTable, print, printable } from '../output/terminal.js';

interface ScanOptions extends StateDirOptions {
  readonly since?: bigint;
  readonly place?: Side;
  readonly json?: boolean;
}

function lsnArgument(text: string): bigint {
  const lsn = parseLsn(text.trim());
  if (lsn === undefined)
    throw new InvalidArgumentError('Write an LSN as the database shows it: 16/B374D848, or 4711203.');
  return lsn;
}

/** Holds the scan back while the reader is behind, and ends it when the reader has gone. */
async function printRecords(lines: Uint8Array): Promise<void> {
  const { stdout, stderr } = process;
  if (stdout.isTTY && stderr.isTTY) stderr.write('\r\x1b[K');
  const text = stdout.isTTY ? printable(Buffer.from(lines).toString()) : lines;
  if (await new Promise((resolve) => stdout.write(text, resolve))) process.exit();
}

function byObject({ totals }: ScanResult): [string, Record<string, number>][] {
  const sums = new Map<string, [string, number][]>();
  for (const [object, name, amount] of totals) sums.set(object, [...(sums.get(object) ?? []), [name, amount]]);
  return [...sums.keys()].sort().map((object) => [object, Object.fromEntries(sums.get(object) ?? [])]);
}

function totalsTable(result: ScanResult): string {
  const names = [...new Set(result.totals.map(([, name]) => name))];
  const cell = (name: string, amount: number): string => {
    if (name.endsWith('_bytes') && amount >= 0 && amount <= Number.MAX_SAFE_INTEGER) return formatSize(amount);
    return Number.isSafeInteger(amount) ? formatCount(amount) : amount.toPrecision(6);
  };
  const rows = byObject(result).map(([object, sums]) => [
    oneLine(object),
    ...names.map((name) => cell(name, Object.hasOwn(sums, name) ? sums[name] : 0)),
  ]);
  const headings = names.map((name) =>
    oneLine(
      name
        .replace(/_bytes$/, '')
        .replaceAll('_', ' ')
        .toUpperCase(),
    ),
  );
  return formatTable([['OBJECT', ...headings], ...rows]);
}

function report(result: ScanResult, { json }: ScanOptions): void {
  const { pages, moves, skipped_pages, warnings } = result;
  if (json) {
    const totals = byObject(result).map(([object, sums]) => ({ object, sums }));
    process.stdout.write(`${JSON.stringify({ totals, pages, moves, skipped_pages, warnings })}\n`);
  } else if (result.totals.length > 0) {
    print(totalsTable(result));
  }
  const split = pages.command > 0 ? `, ${formatCount(pages.command)} of them in this process` : '';
  note(`Scanned ${pagesText(pages.daemon + pages.command)}${split}.`);
  const skipped = countsText(skipped_pages);
  if (skipped) note(`Left out ${skipped}.`);
  for (const warning of warnings) note(`warning: ${warning}`);
  if (Object.keys(skipped_pages).some((reason) => isFault(reason) || reason === 'unreadable')) {
    throw new UserError('Damaged pages were left out.', '`thermocline verify` names them.');
  }
}

export function scanCommand(): Command {
  return new Command('scan')
    .summary("run a filter over tables' pages, beside the disk")
    .description(
      'Runs a filter over the pages that the database has written, in disk order, and prints only its records, as ' +
        'lines of JSON, and its totals. It yields to the database and leaves the cache as it is. It needs the daemon ' +
        'and the agent.',
    )
    .argument('<filter>', 'changed, free-space, or one from `thermocline filter add`')
    .argument('[table...]', 'only these tables, with their indexes')
    .addOption(configOption())
    .addOption(stateDirOption())
    .option('--since <lsn>', 'only pages changed after this LSN', lsnArgument)
    .option(
      '--place <side>',
      `where the filter runs, in place of the faster side: ${SIDES.join(' or ')}`,
      choiceArgument(SIDES),
    )
    .option('--json', 'end with one line of JSON, with the totals and counts')
    .action(async (filter: string, tables: string[], options: ScanOptions) => {
      const { since: sinceLsn, place } = options;
      if (filter === 'changed' && sinceLsn === undefined) {
        throw new UserError('The filter "changed" needs an LSN.', 'Add --since LSN.');
      }
      const [{ scan }, control] = await Promise.all([import('../../scan/client.js'), controlClient(options)]);
      const run = withProgress('Scanning', (progress) =>
        scan(control, { filter, tables, sinceLsn, place, progress, onRecords: printRecords }),
      );
      report(await run, options);
    });
}
