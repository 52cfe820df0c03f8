import { Command } from 'commander';
import { hintClient } from '../hint-client.js';
import { type ConfigOptions, configOption } from '../input/config-option.js';
import { describePins } from '../output/hint-text.js';
import { print, printJson } from '../output/terminal.js';

export function pinCommand(): Command {
  return new Command('pin')
    .summary('keep tables in the cache, with their indexes; with no table, list the pins')
    .description(
      'Keeps tables in the cache, with their indexes. With no table, it lists the pins. A pinned table is cached ' +
        'as it is used; `thermocline warm` loads it at once.',
    )
    .argument('[table...]', 'a table or index, such as orders or shop.public.orders')
    .addOption(configOption())
    .option('--json', 'print JSON')
    .action(async (tables: string[], options: ConfigOptions & { json?: boolean }) => {
      const client = await hintClient(options);
      const report = await (tables.length > 0 ? client.pin(tables) : client.pins());
      if (options.json) printJson(report);
      else print(describePins(report));
    });
}
