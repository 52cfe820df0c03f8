import { basename, dirname, join } from 'node:path';
import pg from 'pg';
import { UserError } from '../../base/errors.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { APPLICATION_NAME, CONNECT_TIMEOUT_MS, passwordOf, QUERY_TIMEOUT_MS } from '../connection.js';
import { readShortLines } from '../files.js';

const DEFAULT_PORT = 5432;

// The agent gives way to any lock, and no user's schema can stand in for the catalogue.
const SESSION_OPTIONS = [
  'default_transaction_read_only=on',
  'lock_timeout=200',
  `statement_timeout=${QUERY_TIMEOUT_MS}`,
  'search_path=pg_catalog',
  'jit=off',
].map((setting) => `-c ${setting}`);

/** Unless the configuration says otherwise, the running server's own pid file says where it listens. */
function addressOf({ dataDir, socket, port }: DatabaseConfig): { host: string; port: number } {
  if (port !== undefined) return { host: '127.0.0.1', port };
  const socketPort = socket && /^\.s\.PGSQL\.(\d+)$/.exec(basename(socket))?.[1];
  if (socket && socketPort) return { host: dirname(socket), port: Number(socketPort) };
  const [, , , runningPort, socketFolder] = readShortLines(join(dataDir, 'postmaster.pid'));
  if (socket) return { host: socket, port: Number(runningPort) || DEFAULT_PORT };
  if (!runningPort) throw new UserError('PostgreSQL is not running.', 'Its tables are named once it starts.');
  return { host: socketFolder?.startsWith('/') ? socketFolder : '127.0.0.1', port: Number(runningPort) };
}

/** Connections are brief, so that they never hold up a shutdown or DROP DATABASE. */
export async function withPostgres<T>(
  config: DatabaseConfig,
  database: string,
  use: (client: pg.Client) => Promise<T>,
): Promise<T> {
  const client = new pg.Client({
    ...addressOf(config),
    database,
    user: config.user,
    password: passwordOf(config),
    application_name: APPLICATION_NAME,
    options: SESSION_OPTIONS.join(' '),
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    query_timeout: QUERY_TIMEOUT_MS + CONNECT_TIMEOUT_MS,
  });
  // The query that was under way fails too, and that is the failure reported.
  client.on('error', () => {});
  try {
    await client.connect();
    return await use(client);
  } finally {
    await client.end();
  }
}
