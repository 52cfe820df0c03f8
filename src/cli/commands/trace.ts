import { Command } from 'commander';
import { durationArgument } from '../input/arguments.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { recordUntilInterrupted } from '../input/recorder.js';

export function traceCommand(): Command {
  const trace = new Command('trace')
    .summary("record the daemon's requests, for simulate and advise")
    .description("Records the daemon's requests, for `simulate` and `advise`.");
  trace
    .command('record')
    .summary("write the running daemon's requests to a file")
    .description("Writes the running daemon's requests to a file: times, places and hints, but no data.")
    .argument('<file>', 'a new file, compressed if its name ends in .gz, or - for standard output')
    .addOption(configOption())
    .option('--duration <time>', 'stop after this long, such as 90s or 10min (default: at Ctrl-C)', durationArgument)
    .action(async (path: string, options: ConfigOptions & { duration?: number }) => {
      await recordUntilInterrupted((await readConfig(options)).stateDir, path, options.duration);
    });
  return trace;
}
