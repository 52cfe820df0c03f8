import { Command } from 'commander';
import { formatSize } from '../../base/units.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { print } from '../output/terminal.js';
import { perform } from '../perform.js';

export function acceptCommand(): Command {
  return new Command('accept')
    .summary('vouch for a volume that looks changed, and keep its dirty data')
    .description(
      'Declares that a volume which `serve` or `drain` refused as changed is the right disk, such as an exact copy ' +
        'of the old one. Its clean blocks are dropped, and its dirty data will be written to it. On the wrong disk, ' +
        'or on one that was mounted directly, that corrupts the filesystem. The daemon must be stopped.',
    )
    .argument('<volume>', 'the volume to vouch for')
    .addOption(configOption())
    .action(async (volume: string, options: ConfigOptions) => {
      const { change, dirty_bytes } = await perform(await readConfig(options), 'accept', { volume });
      if (change === null) return print(`Volume "${volume}" has not changed.`);
      print(`Accepted "${volume}", although ${change}. The cache holds ${formatSize(dirty_bytes)} of writes for it.`);
    });
}
