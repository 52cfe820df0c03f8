import { Command } from 'commander';
import { UserError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { type ConfigOptions, configOption, readConfig } from './config-option.js';
import { perform } from './perform.js';
import { print } from './terminal.js';

export function discardCommand(): Command {
  return new Command('discard')
    .summary("give up a volume's lost writes, and go on without them")
    .description(
      'Gives up the writes that `lost` lists. Those ranges then read as the older data on the volume, so check ' +
        'the filesystem and the database afterwards. Without --force it only says how much would go.',
    )
    .argument('<volume>', 'the volume whose writes to give up')
    .addOption(configOption())
    .option('--all', 'drop all its cached blocks, with all its dirty data; the daemon must be stopped')
    .option('--force', 'do it; this cannot be undone')
    .action(async (volume: string, options: ConfigOptions & { all?: boolean; force?: boolean }) => {
      const config = await readConfig(options);
      if (!options.force) {
        const ranges = await perform(config, 'ranges', { volume, which: options.all ? 'dirty' : 'lost' });
        if (ranges.length === 0) return print('This would give up no writes. Nothing was changed.');
        const size = formatSize(ranges.reduce((sum, range) => sum + range.length_bytes, 0));
        throw new UserError(
          `This would give up ${size} of writes to "${volume}" for good. Nothing was changed.`,
          `Save the list from \`thermocline lost ${volume}${options.all ? ' --all' : ''}\`, then add --force.`,
        );
      }
      const { discarded_bytes } = await perform(config, 'discard', { volume, which: options.all ? 'all' : 'lost' });
      if (discarded_bytes === 0)
        return print(options.all ? `Emptied the cache of "${volume}". Nothing was dirty.` : 'Nothing was lost.');
      print(`Gave up ${formatSize(discarded_bytes)} of writes to "${volume}". Check its filesystem and database.`);
    });
}
