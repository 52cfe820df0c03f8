import { Command } from 'commander';
import { type ConfigOptions, configOption } from './config-option.js';
import { hintClient } from './hint-client.js';
import { describePins } from './hint-text.js';
import { print, printJson } from './terminal.js';

export function unpinCommand(): Command {
  return new Command('unpin')
    .summary('let pinned tables be evicted again')
    .description('Lets pinned tables be evicted again. A pin that a [[rule]] sets ends when the rule is removed.')
    .argument('<table...>', 'a name that `thermocline pin` lists')
    .addOption(configOption())
    .option('--json', 'print JSON')
    .action(async (tables: string[], options: ConfigOptions & { json?: boolean }) => {
      const report = await (await hintClient(options)).unpin(tables);
      if (options.json) printJson(report);
      else print(describePins(report));
    });
}
