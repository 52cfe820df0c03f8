import { basename, dirname, join } from 'node:path';
import pg from 'pg';
import { codeOf, messageOf } from '../../base/errors.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { ServerUnavailable } from '../backoff.js';
import { APPLICATION_NAME, CONNECT_TIMEOUT_MS, loginFailure, passwordOf, QUERY_TIMEOUT_MS } from '../connection.js';
import { readShortLines } from '../files.js';

const REFUSED_BY_RULES = '28000';
const WRONG_PASSWORD = '28P01';

// The agent gives way to any lock, and no user's schema can stand in for the catalogue.
const SESSION_OPTIONS = [
  'default_transaction_read_only=on',
  'lock_timeout=200',
  `statement_timeout=${QUERY_TIMEOUT_MS}`,
  'search_path=pg_catalog',
  'jit=off',
].map((setting) => `-c ${setting}`);

const PID_FILE_LINES = { port: 3, socketFolder: 4, status: 7 };

/** Unless the configuration says otherwise, the running server's own pid file says where it listens. */
function addressOf({ dataDir, socket, port }: DatabaseConfig): { host: string; port: number; serverPort: number } {
  const lines = readShortLines(join(dataDir, 'postmaster.pid'));
  // A server that is starting, stopping or a cold standby logs each attempt. With none, another may have its port.
  if (lines[PID_FILE_LINES.status]?.trim() !== 'ready') {
    throw new ServerUnavailable(
      'PostgreSQL is not running, or takes no connections.',
      'Its tables are named once it does.',
    );
  }
  const serverPort = Number(lines[PID_FILE_LINES.port]);
  if (port !== undefined) return { host: '127.0.0.1', port, serverPort };
  const socketPort = socket && /^\.s\.PGSQL\.(\d+)$/.exec(basename(socket))?.[1];
  if (socket && socketPort) return { host: dirname(socket), port: Number(socketPort), serverPort };
  const folder = socket ?? lines[PID_FILE_LINES.socketFolder];
  return { host: folder.startsWith('/') ? folder : '127.0.0.1', port: serverPort, serverPort };
}

/** By SQLSTATE, because the server's messages may be in any language. */
function remedyFor(error: unknown, { user }: DatabaseConfig, host: string, serverPort: number): string {
  const rule = `put "host all ${user} 127.0.0.1/32 md5" first in pg_hba.conf`;
  if (codeOf(error) === REFUSED_BY_RULES) {
    return host.startsWith('/')
      ? `A socket often takes no passwords: give the [[database]] port = ${serverPort} instead. Check that the role exists.`
      : `Check that the role may log in, or ${rule} and reload the server.`;
  }
  if (codeOf(error) === WRONG_PASSWORD || /password/i.test(messageOf(error))) {
    return `Check that the role ${user} exists, and that password_file holds its password.`;
  }
  return "See the server's log.";
}

/** Connections are brief, so that they never hold up a shutdown or DROP DATABASE. */
export async function withPostgres<T>(
  config: DatabaseConfig,
  database: string,
  use: (client: pg.Client) => Promise<T>,
): Promise<T> {
  const { host, port, serverPort } = addressOf(config);
  const client = new pg.Client({
    host,
    port,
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
    await client.connect().catch((error) => {
      throw Object.assign(loginFailure(error, remedyFor(error, config, host, serverPort)), { code: codeOf(error) });
    });
    return await use(client);
  } finally {
    await client.end();
  }
}
