import { Command } from 'commander';
import { readTextFile } from '../../base/files/text-file.js';
import { FILTER_LIMITS } from '../../scan/filter.js';
import { configOption } from '../input/config-option.js';
import { controlClient, type StateDirOptions, stateDirOption } from '../input/state-dir-option.js';
import { print } from '../output/terminal.js';

function subcommand(name: string, description: string): Command {
  return new Command(name).description(description).addOption(configOption()).addOption(stateDirOption());
}

export function filterCommand(): Command {
  const add = subcommand('add', 'Gives the daemon a filter to keep. It replaces one of the same name.')
    .argument('<name>', 'what `thermocline scan` will call it')
    .argument('<file>', 'JavaScript that defines `function filter(page)`')
    .action(async (name: string, file: string, options: StateDirOptions) => {
      const source = readTextFile(file, FILTER_LIMITS.sourceBytes);
      await (await controlClient(options)).call('PUT', '/v1/filters', { name, source });
      print(`Added. Run it with \`thermocline scan ${name} [TABLE...]\`.`);
    });
  const remove = subcommand('remove', 'Has the daemon forget a filter.')
    .argument('<name>', 'the filter')
    .action(async (name: string, options: StateDirOptions) => {
      await (await controlClient(options)).call('DELETE', '/v1/filters', { name });
      print(`Removed ${name}.`);
    });
  const list = subcommand('list', 'Lists the filters.').action(async (options: StateDirOptions) => {
    const filters = await (await controlClient(options)).call<{ name: string; built_in: boolean }[]>(
      'GET',
      '/v1/filters',
    );
    print(filters.map(({ name, built_in }) => `${name}${built_in ? ' (built in)' : ''}`).join('\n'));
  });
  return new Command('filter')
    .summary('add, remove and list filters for scan')
    .description('Manages your own filters for `thermocline scan`. The daemon keeps them in state_dir.')
    .addCommand(add)
    .addCommand(remove)
    .addCommand(list);
}
