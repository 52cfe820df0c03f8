import type { Logger } from 'pino';
import { UserError } from '../base/errors.js';
import type { Config } from '../config/schema.js';
import { passwordOf } from './connection.js';
import { requireAddon } from './files.js';
import { Follower } from './follower.js';

/** Follows every `[[database]]` until the signal aborts. It waits for whatever is not running or mounted yet. */
export async function runAgent(config: Config, log: Logger, signal: AbortSignal): Promise<void> {
  const { file, database } = config;
  if (database.length === 0) {
    throw new UserError(
      `${file} names no database for the agent.`,
      'Add a [[database]] section, with data_dir = "/the/data/directory".',
    );
  }
  requireAddon();
  // A password file that cannot be read is a mistake to hear of at once.
  database.forEach(passwordOf);
  const followers = database.map((one) => new Follower(config, one, log.child({ data_dir: one.dataDir })));
  await Promise.all(followers.map((follower) => follower.run(signal)));
  log.info({}, 'stopped');
}
