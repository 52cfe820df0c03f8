import { Command } from 'commander';
import type { ReloadReport } from '../../daemon/context/daemon.js';
import type { ProgressUpdate } from '../../daemon/routes/operations.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { withProgress } from '../output/progress.js';
import { print } from '../output/terminal.js';

export function reloadCommand(): Command {
  return new Command('reload')
    .summary('apply an edited configuration to the running daemon')
    .description(
      'Has the running daemon read its configuration file again, as SIGHUP does, and says what changed. It also adds ' +
        'and removes volumes, follows one that has grown, takes back one that was missing, and replaces or resizes ' +
        'the SSD, while clients stay connected. A file with a mistake changes nothing.',
    )
    .addOption(configOption())
    .action(async (options: ConfigOptions) => {
      const [config, { ControlClient }] = await Promise.all([
        readConfig(options),
        import('../../protocols/control/client.js'),
      ]);
      const report = await withProgress('Draining', (progress) =>
        new ControlClient(config.stateDir).call<ReloadReport, ProgressUpdate>('POST', '/v1/reload', undefined, {
          onUpdate: ({ done_bytes, total_bytes, left_ms }) => progress(done_bytes, total_bytes, left_ms),
        }),
      );
      if (report.applied.length > 0) print(`Applied: ${report.applied.join(', ')}.`);
      else if (!report.changes) print('Nothing to apply.');
      for (const change of report.changes ?? []) print(change);
      if (report.needs_restart.length > 0) print(`Not applied while running: ${report.needs_restart.join(', ')}.`);
    });
}
