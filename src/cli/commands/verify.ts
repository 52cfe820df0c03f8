import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { coverageProblem, remedyFor } from '../../daemon/pages/coverage.js';
import type { RepairOutcome, VerifyReport } from '../../daemon/pages/verification.js';
import type { ProgressUpdate } from '../../daemon/routes/operations.js';
import { type ConfigOptions, configOption } from '../input/config-option.js';
import { controlClient } from '../input/state-dir-option.js';
import { oneLine } from '../output/hint-text.js';
import { countsText, pagesText } from '../output/page-text.js';
import { withProgress } from '../output/progress.js';
import { formatCount, note } from '../output/status-line.js';
import { formatTable, print, printJson } from '../output/terminal.js';

interface VerifyOptions extends ConfigOptions {
  readonly repair?: boolean;
  readonly json?: boolean;
}

const EXIT_UNCHECKED = 3;

const REPAIRS: Record<RepairOutcome, string> = {
  repaired: 'repaired',
  overtaken: 'not needed: written since',
  not_cached: 'no: not in the cache',
  cached_copy_bad: "no: the cache's copy does not pass either",
  read_only: 'no: the volume is read-only',
  write_failed: "failed: see the daemon's log",
};

function describe(report: VerifyReport, { repair: isRepairing }: VerifyOptions): string {
  const { good_pages, empty_pages, damaged_pages, repaired_pages, damaged } = report;
  const header = ['TABLE', 'OBJECT', 'FILE', 'PAGE', 'FAULT', ...(isRepairing ? ['REPAIR'] : [])];
  const rows = damaged.map(({ table, object, file, page, fault, repair }) =>
    [table, object, file, String(page), fault, ...(repair ? [REPAIRS[repair]] : [])].map(oneLine),
  );
  const unchecked = countsText(report.unchecked_pages);
  return [
    rows.length > 0 && formatTable([header, ...rows], header.length),
    damaged_pages > rows.length && `${formatCount(damaged_pages - rows.length)} more are not listed.`,
    `Checked ${pagesText(good_pages + empty_pages + damaged_pages)}: ${formatCount(good_pages)} good, ` +
      `${formatCount(empty_pages)} empty, ${formatCount(damaged_pages)} damaged` +
      `${isRepairing ? ` (${formatCount(repaired_pages)} repaired)` : ''}.`,
    unchecked && `Could not check ${unchecked}.`,
    report.unchecked_pages.dirty && 'To have the dirty ones checked, run `thermocline drain` first.',
  ]
    .filter(Boolean)
    .join('\n');
}

function throwIfDamaged({ remaining_pages, unchecked_pages }: VerifyReport, { repair }: VerifyOptions): void {
  if (remaining_pages > 0) {
    throw new UserError(
      `${pagesText(remaining_pages)} ${remaining_pages === 1 ? 'is' : 'are'} damaged on the volumes.`,
      repair
        ? 'Rebuild a damaged index, restore a damaged table from a backup or a replica, and check the disk.'
        : 'Run `thermocline verify --repair` now, while the cache may still hold good copies, and check the disk.',
    );
  }
  if (unchecked_pages.unconfirmed) {
    throw new UserError(
      `${pagesText(unchecked_pages.unconfirmed)} may be damaged, or may have moved.`,
      'Check that `thermocline agent` is running, and verify again.',
    );
  }
}

/** A run that could not look must not pass for one that found nothing. */
function failIfUnchecked(report: VerifyReport): void {
  // A daemon from before an upgrade does not list the tables.
  const tables = (report.unchecked_tables ?? []).map(oneLine).join(', ');
  const problem = tables ? `Verify could check no page of ${tables}.` : coverageProblem(report);
  if (!problem) return;
  note(`thermocline: ${problem}\n${remedyFor(report.unchecked_pages)}`);
  process.exitCode = EXIT_UNCHECKED;
}

export function verifyCommand(): Command {
  return new Command('verify')
    .summary("check the database's page checksums on the volumes, while it runs")
    .description(
      "Reads PostgreSQL's and InnoDB's pages from the volumes themselves, in disk order, and checks their checksums. " +
        'It yields to the database and leaves the cache as it is. It needs the daemon and the agent. The exit code ' +
        'is 1 if a page is damaged and was not repaired, and 3 if it could check no page of a named table, or under ' +
        'half of all pages.',
    )
    .argument('[table...]', 'only these tables, with their indexes')
    .addOption(configOption())
    .option('--repair', "rewrite a damaged page from the cache's copy, if that is sound")
    .option('--json', 'print JSON')
    .action(async (tables: string[], options: VerifyOptions) => {
      const control = await controlClient(options);
      const report = await withProgress('Verifying', (progress) => {
        const onUpdate = (update: ProgressUpdate): void => progress(update.done_bytes, update.total_bytes);
        return control.call<VerifyReport, ProgressUpdate>(
          'POST',
          '/v1/verify',
          { tables, repair: options.repair },
          { onUpdate },
        );
      });
      if (options.json) printJson(report);
      else print(describe(report, options));
      throwIfDamaged(report, options);
      failIfUnchecked(report);
    });
}
