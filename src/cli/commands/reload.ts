import { Command } from 'commander';
import type { ReloadReport } from '../../daemon/types.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { print } from '../output/terminal.js';

export function reloadCommand(): Command {
  return new Command('reload')
    .summary('apply an edited configuration to the running daemon')
    .description(
      'Has the running daemon read its configuration file again, as SIGHUP does, and says what changed. The mode, ' +
        'the limits, the hint rules and the log level change live. A file with a mistake changes nothing.',
    )
    .addOption(configOption())
    .action(async (options: ConfigOptions) => {
      const [config, { ControlClient }] = await Promise.all([
        readConfig(options),
        import('../../protocols/control/client.js'),
      ]);
      const report = await new ControlClient(config.stateDir).call<ReloadReport>('POST', '/v1/reload');
      print(report.applied.length > 0 ? `Applied: ${report.applied.join(', ')}.` : 'Nothing to apply.');
      if (report.needs_restart.length > 0) print(`Not applied while running: ${report.needs_restart.join(', ')}.`);
    });
}
