import { Command } from 'commander';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { print } from '../output/terminal.js';

const HELP = `
Needs root. It refuses while a process uses the volume, and after a crash it clears whatever was left.
Dirty data stays in the cache: \`thermocline drain\` writes it to the volume.`;

export function detachCommand(): Command {
  return new Command('detach')
    .summary('unmount a volume and remove its block device')
    .description('Unmounts a volume, flushes it and removes its block device.')
    .argument('<volume>', 'the name of a [[volume]]')
    .addOption(configOption())
    .option('--force', "fail the device's I/O first, for when it hangs; writes not yet synced are lost")
    .addHelpText('after', HELP)
    .action(async (volume: string, options: ConfigOptions & { force?: boolean }) => {
      const config = await readConfig(options);
      const { volumeNamed } = await import('../../config/load.js');
      const { detach } = await import('../../host/attach/detach.js');
      const { targetOf } = await import('../../host/attach/target.js');
      // The name is checked only afterwards, so that a volume since taken out of the file can still be detached.
      const detached = await detach(targetOf(config, volume), options);
      if (!detached) return print(`"${volumeNamed(config.volumes, volume).name}" is not attached.`);
      print(`Detached "${volume}" from ${detached.device}.`);
      if (!detached.flushed) print('It could not be flushed: writes not yet synced may be lost, as in a power cut.');
    });
}
