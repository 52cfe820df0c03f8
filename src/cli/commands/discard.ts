import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { print } from '../output/terminal.js';
import { perform } from '../perform.js';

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
      const input = { volume, which: options.all ? 'all' : 'lost', dry_run: !options.force } as const;
      const { discarded_bytes, incomplete } = await perform(await readConfig(options), 'discard', input);
      const size = `${incomplete ? 'an unknown amount, at least ' : ''}${formatSize(discarded_bytes)}${incomplete ? ',' : ''}`;
      const losesNothing = discarded_bytes === 0 && !incomplete;
      if (!options.force) {
        if (losesNothing) return print('This would give up no writes. Nothing was changed.');
        throw new UserError(
          `This would give up ${size} of writes to "${volume}" for good. Nothing was changed.`,
          `Save the list from \`thermocline lost ${volume}${options.all ? ' --all' : ''}\`, then add --force.`,
        );
      }
      if (losesNothing)
        return print(options.all ? `Emptied the cache of "${volume}". Nothing was dirty.` : 'Nothing was lost.');
      print(`Gave up ${size} of writes to "${volume}". Check its filesystem and database.`);
    });
}
