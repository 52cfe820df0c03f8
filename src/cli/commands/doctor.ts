import { Command } from 'commander';
import type { Finding } from '../../host/doctor/finding.js';
import { type ConfigOptions, configOption } from '../input/config-option.js';
import { formatTable, print, printJson } from '../output/terminal.js';
import { readStatus } from './status.js';

function tally(findings: readonly Finding[], level: Finding['level']): string {
  const count = findings.filter((finding) => finding.level === level).length;
  return `${count || 'no'} ${level}${count === 1 ? '' : 's'}`;
}

function formatFindings(findings: readonly Finding[]): string {
  const rows = findings.flatMap(({ level, subject, message, remedy }) => [
    [level === 'ok' ? level : level.toUpperCase(), subject, message],
    ...(remedy === null ? [] : remedy.split('\n').map((line) => ['', '', line])),
  ]);
  return `${formatTable(rows, 3)}\n\nFound ${tally(findings, 'problem')} and ${tally(findings, 'warning')}.`;
}

export function doctorCommand(): Command {
  return new Command('doctor')
    .summary('check a configuration and its host')
    .description(
      'Checks a configuration and its host, before `init` or at any time after, and gives a remedy for each finding. ' +
        'Run it as the user who runs the daemon. It exits with 1 if it finds a problem; warnings alone give 0.',
    )
    .addOption(configOption())
    .option('--json', 'print JSON')
    .action(async (options: ConfigOptions & { json?: boolean }) => {
      const { examine } = await import('../../host/doctor/doctor.js');
      const findings = await examine(options.config, readStatus);
      if (options.json) printJson(findings);
      else print(formatFindings(findings));
      if (findings.some(({ level }) => level === 'problem')) process.exitCode = 1;
    });
}
