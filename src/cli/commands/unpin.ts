import { Command } from 'commander';
import { hintClient } from '../hint-client.js';
import { type ConfigOptions, configOption } from '../input/config-option.js';
import { describePins } from '../output/hint-text.js';
import { print, printJson } from '../output/terminal.js';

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
