import { existsSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { releaseAfterTest, runTool } from './run.js';
import { asUser, initialiseOnce, makeFolderFor, startServer } from './server-process.js';

const USER = 'postgres';

/** For `needs(context, ...POSTGRES_NEEDS)`. */
export const POSTGRES_NEEDS = ['initdb', 'postgres', 'pgbench', 'setpriv'];

export interface PostgresOptions {
  /** As in postgresql.conf. */
  settings?: Record<string, string | number>;
  /** Only names the socket, unless `settings` has `listen_addresses`. */
  port?: number;
  /** Caps the server's memory, page cache included. Needs root. */
  memoryBytes?: number;
}

async function queryOnce(connection: pg.ClientConfig, sql: string, values?: unknown[]) {
  const client = new pg.Client(connection);
  client.on('error', () => {});
  await client.connect();
  try {
    return [await client.query(sql, values)].flat().at(-1).rows;
  } finally {
    await client.end();
  }
}

/** A scratch server on a Unix socket, with data checksums. `dataFolder` is initialised unless it holds a cluster. */
export async function startPostgres(
  dataFolder: string,
  { settings = {}, port = 5432, memoryBytes }: PostgresOptions = {},
) {
  makeFolderFor(USER, dataFolder);
  if (!existsSync(join(dataFolder, 'PG_VERSION'))) {
    await initialiseOnce('postgres', USER, dataFolder, (folder) => {
      const initdb = ['initdb', '-D', folder, '-U', USER, '--auth=trust', '--data-checksums', '--no-sync'];
      const [file, ...args] = asUser(USER, [...initdb, '--encoding=UTF8', '--locale=C']);
      return runTool(file, args, { cwd: '/' });
    });
    await runTool('sync', ['--file-system', dataFolder]);
  }
  const flags = Object.entries({ listen_addresses: '', shared_buffers: '16MB', ...settings });
  const connectionIn = (host: string) => ({ host, port, user: USER, database: 'postgres' });
  const server = await startServer({
    user: USER,
    command: (runFolder) => [
      ...['postgres', '-D', dataFolder, '-k', runFolder, '-p', String(port)],
      ...flags.map(([name, value]) => `--${name}=${value}`),
    ],
    probe: (runFolder) => queryOnce(connectionIn(runFolder), 'SELECT 1'),
    stopSignal: 'SIGINT',
    memoryBytes,
  });
  releaseAfterTest(server.kill);
  const connection = connectionIn(server.runFolder);
  const env = { ...process.env, PGHOST: connection.host, PGPORT: String(port), PGUSER: USER, PGDATABASE: 'postgres' };
  return {
    ...server,
    dataFolder,
    /** For `new pg.Client(connection)`. */
    connection,
    url: `postgresql://${USER}@/postgres?host=${connection.host}`,
    /** Points PostgreSQL's own tools at this server. */
    env,
    /** The rows of the last statement, on a connection of its own. */
    query: (sql: string, values?: unknown[]) => queryOnce(connection, sql, values),
    /** Runs pgbench, psql or the like against this server. */
    tool: (name: string, args: string[]) => runTool(name, args, { env }),
  };
}
