import { Command } from 'commander';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';

export function agentCommand(): Command {
  return new Command('agent')
    .summary('tell the daemon which blocks are logs, indexes and tables')
    .description(
      'Follows the files of each [[database]] in the configuration, and tells the daemon what its blocks hold. ' +
        'Runs in the foreground until SIGTERM or Ctrl-C, and logs to standard output as `serve` does.\n\nIt changes ' +
        'nothing in the database, and may start before it or the daemon.',
    )
    .addOption(configOption())
    .action(async (options: ConfigOptions) => {
      const stop = new AbortController();
      for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => stop.abort());
      const config = await readConfig(options);
      const [{ runAgent }, { createLog }] = await Promise.all([
        import('../../agent/agent.js'),
        import('../../daemon/log.js'),
      ]);
      await runAgent(config, createLog(config), stop.signal);
    });
}
