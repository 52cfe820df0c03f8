import { Command } from 'commander';
import { durationArgument } from '../input/arguments.js';
import { type ConfigOptions, configOption, namesConfig, readConfig } from '../input/config-option.js';
import { deviceOption, recordUntilInterrupted } from '../input/recorder.js';

export function traceCommand(): Command {
  const trace = new Command('trace')
    .summary('record the requests to a disk or the daemon, for simulate and advise')
    .description('Records the requests to a disk or to the daemon, for `simulate` and `advise`.');
  trace
    .command('record')
    .summary('write the requests to a file')
    .description(
      'Writes the requests to the running daemon, or with --device to any disk, to a file. It holds times, offsets and table names, but no data.',
    )
    .argument('<file>', 'a new file, compressed if its name ends in .gz, or - for standard output')
    .addOption(configOption())
    .addOption(deviceOption())
    .option('--duration <time>', 'stop after this long, such as 90s or 10min (default: at Ctrl-C)', durationArgument)
    .action(async (path: string, options: ConfigOptions & { duration?: number; device?: string }, command: Command) => {
      const { device, duration } = options;
      const source =
        device === undefined
          ? await readConfig(options)
          : { device, config: namesConfig(command) ? await readConfig(options) : undefined };
      await recordUntilInterrupted(source, path, duration);
    });
  return trace;
}
