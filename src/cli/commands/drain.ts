import { Command } from 'commander';
import { formatSize } from '../../base/units.js';
import { type ConfigOptions, configOption, readConfig, warnOf } from '../input/config-option.js';
import { print } from '../output/terminal.js';
import { perform } from '../perform.js';

export function drainCommand(): Command {
  return new Command('drain')
    .summary('write all dirty data to the volumes')
    .description(
      'Writes all dirty data to its volume and syncs it, with the daemon running or stopped. The cache stays warm. ' +
        'A volume that is drained and no longer served is a plain disk again.',
    )
    .argument('[volume]', 'drain only this volume')
    .addOption(configOption())
    .action(async (volume: string | undefined, options: ConfigOptions) => {
      const {
        drained_bytes,
        dirty_bytes,
        warnings = [],
      } = await perform(await readConfig(options), 'drain', { volume });
      const synced = warnings.length > 0 ? '' : ' and synced it';
      print(drained_bytes > 0 ? `Wrote ${formatSize(drained_bytes)} home${synced}.` : 'Nothing was dirty.');
      warnOf({ warnings });
      if (dirty_bytes > 0) {
        print(
          `Clients have dirtied ${formatSize(dirty_bytes)} since. To keep it at zero, stop them, or set ` +
            'mode = "write-through" and reload, then drain again.',
        );
      }
    });
}
