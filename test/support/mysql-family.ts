import { existsSync } from 'node:fs';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import { releaseAfterTest, runTool } from './run.js';
import { asUser, makeFolderFor, startServer } from './server-process.js';

const USER = 'mysql';
const DATABASE = 'sbtest';

/** What differs between starting MariaDB and starting MySQL. */
interface Flavour {
  daemon: string;
  /** The command that fills an empty data folder, and leaves root without a password. */
  initialise: (flags: string[]) => string[];
  defaults: Record<string, string | number>;
}

export interface MysqlOptions {
  /** As in my.cnf. */
  settings?: Record<string, string | number>;
  /** Also listens on this port of 127.0.0.1. */
  port?: number;
  /** Caps the server's memory, page cache included. Needs root. */
  memoryBytes?: number;
}

async function queryOnce(connection: mysql.ConnectionOptions, sql: string, values?: unknown[]) {
  const client = await mysql.createConnection({ ...connection, multipleStatements: true });
  try {
    return (await client.query(sql, values))[0];
  } finally {
    client.destroy();
  }
}

/** A scratch server on a Unix socket, with a database `sbtest`. `dataFolder` is initialised unless it has been. */
export async function startFlavour(
  flavour: Flavour,
  dataFolder: string,
  { settings = {}, port, memoryBytes }: MysqlOptions,
) {
  makeFolderFor(USER, dataFolder);
  const all = { datadir: dataFolder, innodb_buffer_pool_size: '16M', ...flavour.defaults, ...settings };
  const flags = ['--no-defaults', ...Object.entries(all).map(([name, value]) => `--${name}=${value}`)];
  if (!existsSync(join(dataFolder, 'mysql'))) {
    const [file, ...args] = asUser(USER, flavour.initialise(flags));
    await runTool(file, args, { cwd: '/' });
  }
  const network = port === undefined ? ['--skip-networking'] : ['--bind-address=127.0.0.1', `--port=${port}`];
  const socketIn = (runFolder: string) => join(runFolder, 'mysqld.sock');
  const server = await startServer({
    user: USER,
    command: (runFolder) => [
      ...[flavour.daemon, ...flags, ...network],
      ...[`--socket=${socketIn(runFolder)}`, `--pid-file=${join(runFolder, 'mysqld.pid')}`],
    ],
    probe: (runFolder) =>
      queryOnce({ socketPath: socketIn(runFolder), user: 'root' }, `CREATE DATABASE IF NOT EXISTS ${DATABASE}`),
    stopSignal: 'SIGTERM',
    memoryBytes,
  });
  releaseAfterTest(server.kill);
  const connection = { socketPath: socketIn(server.runFolder), user: 'root', database: DATABASE };
  const sysbenchFlags = [`--mysql-socket=${connection.socketPath}`, '--mysql-user=root', `--mysql-db=${DATABASE}`];
  return {
    ...server,
    dataFolder,
    /** For `mysql.createConnection(connection)`. */
    connection,
    /** The rows, on a connection of its own. */
    query: (sql: string, values?: unknown[]) => queryOnce(connection, sql, values),
    /** Runs sysbench against this server: `sysbench(['oltp_read_write', '--table-size=1000', 'prepare'])`. */
    sysbench: (args: string[]) => runTool('sysbench', [...sysbenchFlags, ...args]),
  };
}
