import { Command } from 'commander';
import type { Config } from '../../config/schema.js';
import { type StatusReport, withNewerFields } from '../../daemon/status/status-report.js';
import type { HostStatus } from '../../host/status/host-status.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { formatStatus } from '../output/status-text.js';
import { print, printJson } from '../output/terminal.js';

async function askDaemon(config: Config): Promise<StatusReport | undefined> {
  const { ControlClient, DaemonNotRunning } = await import('../../protocols/control/client.js');
  try {
    return await new ControlClient(config.stateDir).call<StatusReport>('GET', '/v1/status').then(withNewerFields);
  } catch (error) {
    if (error instanceof DaemonNotRunning) return undefined;
    throw error;
  }
}

async function readStopped(config: Config): Promise<StatusReport> {
  const { stoppedStatus } = await import('../../daemon/status/stopped-status.js');
  const report = await stoppedStatus(config).catch(async (error) => {
    // A daemon that was starting held the lock, and may answer by now.
    const live = await askDaemon(config);
    if (!live) throw error;
    return live;
  });
  // Or one has started since, and made the changes that were seen.
  const isTroubled = report.alarms.length > 0 || report.warnings?.length;
  return (isTroubled && (await askDaemon(config))) || report;
}

export async function readStatus(config: Config): Promise<HostStatus> {
  const { hostStatus } = await import('../../host/status/host-status.js');
  return hostStatus(config, (await askDaemon(config)) ?? (await readStopped(config)));
}

export function statusCommand(): Command {
  return new Command('status')
    .summary('show what is cached, what is dirty and what needs attention')
    .description(
      'Shows what is cached, dirty and attached, and what needs attention, with the daemon running or stopped.',
    )
    .addOption(configOption())
    .option('--json', 'print JSON')
    .action(async (options: ConfigOptions & { json?: boolean }) => {
      const report = await readStatus(await readConfig(options));
      if (options.json) printJson(report);
      else print(formatStatus(report));
      // A volume that hangs would keep the process waiting.
      process.stdout.write('', () => process.exit());
    });
}
