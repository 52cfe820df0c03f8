import { Command } from 'commander';
import { hintClient } from '../hint-client.js';
import { type ConfigOptions, configOption } from '../input/config-option.js';
import { describeTables } from '../output/hint-text.js';
import { withProgress } from '../output/progress.js';
import { print, printJson } from '../output/terminal.js';

export function warmCommand(): Command {
  return new Command('warm')
    .summary('read tables into the cache, with their indexes, yielding to the database')
    .description('Reads tables into the cache, with their indexes, and yields to the database meanwhile.')
    .argument('<table...>', 'a table or index, such as orders or shop.public.orders')
    .addOption(configOption())
    .option('--json', 'print JSON')
    .action(async (tables: string[], options: ConfigOptions & { json?: boolean }) => {
      const client = await hintClient(options);
      const report = await withProgress('Warming', (progress) => client.warm(tables, progress));
      if (options.json) printJson(report);
      else print(describeTables(report));
    });
}
