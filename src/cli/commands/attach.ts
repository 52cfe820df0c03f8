import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { print } from '../output/terminal.js';

const HELP = `
Prints the device's path. Needs root and a running daemon. It uses the kernel's nbd driver, or without that driver FUSE
and a loop device. Either way the daemon can restart while the volume stays mounted. It is safe to repeat.

Example:
  thermocline attach data --mount /var/lib/postgresql --mount-options noatime`;

export function attachCommand(): Command {
  return new Command('attach')
    .summary('show a volume as a block device, and mount it if asked')
    .description('Shows a served volume as a block device, and with --mount mounts its filesystem.')
    .argument('<volume>', 'the name of a [[volume]]')
    .addOption(configOption())
    .option('--mount <dir>', "mount the volume's filesystem here, making the folder if need be")
    .option('--mount-options <options>', 'as for mount -o')
    .option('--fsck', 'check the filesystem before mounting it, as a boot does')
    .addHelpText('after', HELP)
    .action(
      async (volume: string, options: ConfigOptions & { mount?: string; mountOptions?: string; fsck?: boolean }) => {
        if (options.mountOptions && !options.mount)
          throw new UserError('--mount-options needs --mount.', 'Add --mount DIR.');
        if (options.fsck && !options.mount) throw new UserError('--fsck needs --mount.', 'Add --mount DIR.');
        const config = await readConfig(options);
        const { volumeNamed } = await import('../../config/load.js');
        const { attach } = await import('../../host/attach/attach.js');
        const { targetOf } = await import('../../host/attach/target.js');
        const { device, whyFuse } = await attach(targetOf(config, volumeNamed(config.volumes, volume).name), {
          mountPoint: options.mount,
          mountOptions: options.mountOptions,
          fsck: options.fsck,
          daemonPaths: [config.file, config.cache.path, ...config.volumes.map(({ path }) => path)],
        });
        if (whyFuse) process.stderr.write(`Using FUSE and a loop device, as ${whyFuse}.\n`);
        print(device);
      },
    );
}
