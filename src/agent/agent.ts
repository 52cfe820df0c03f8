import type { Logger } from 'pino';
import { UserError } from '../base/errors.js';
import type { Config } from '../config/schema.js';
import { passwordOf } from './connection.js';
import { DatabaseMonitor } from './database-monitor.js';
import { requireAddon } from './files.js';

/** Monitors every `[[database]]` until the signal aborts. It waits for whatever is not running or mounted yet. */
export async function runAgent(config: Config, log: Logger, signal: AbortSignal): Promise<void> {
  const { file, database } = config;
  if (database.length === 0) {
    throw new UserError(
      `${file} names no database for the agent.`,
      'Add a [[database]] section, with data_dir = "/the/data/directory".',
    );
  }
  requireAddon();
  // A password file that cannot be read is reported at the start.
  database.forEach(passwordOf);
  const monitors = database.map((one) => new DatabaseMonitor(config, one, log.child({ data_dir: one.dataDir })));
  await Promise.all(monitors.map((monitor) => monitor.run(signal)));
  log.info({}, 'stopped');
}
