import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { print, printJson } from '../output/terminal.js';
import { perform } from '../perform.js';

export function scrubCommand(): Command {
  return new Command('scrub')
    .summary('verify every cached block')
    .description(
      'Verifies every cached block against its checksum, with the daemon running or stopped, and yields to ' +
        'clients. A bad clean block is dropped and fetched again. A bad dirty block is lost, and the exit code is 1.',
    )
    .addOption(configOption())
    .option('--json', 'print JSON')
    .action(async (options: ConfigOptions & { json?: boolean }) => {
      const report = await perform(await readConfig(options), 'scrub', {});
      const { checked_blocks, dropped_blocks, lost_blocks } = report;
      if (options.json) printJson(report);
      else print(`Checked ${checked_blocks} blocks: ${dropped_blocks} bad and clean, ${lost_blocks} bad and dirty.`);
      if (lost_blocks > 0) {
        throw new UserError('The cache has lost writes that the volumes lack.', '`thermocline lost` lists them.');
      }
    });
}
