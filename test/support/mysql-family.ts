import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import mysql from 'mysql2/promise';
import { releaseAfterTest, runTool } from './run.js';
import { asUser, initialiseOnce, makeFolderFor, startServer } from './server-process.js';

const USER = 'mysql';
const DATABASE = 'sbtest';
/** These shape a new data folder, so one that is made with them is not shared. */
const LAYOUT_SETTING = /^innodb_(?:page_size|data_|undo_|log_group)/;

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
  const flagsFor = (datadir: string, more: MysqlOptions['settings'] = {}) => {
    const all = { datadir, innodb_buffer_pool_size: '16M', ...flavour.defaults, ...more };
    return ['--no-defaults', ...Object.entries(all).map(([name, value]) => `--${name}=${value}`)];
  };
  const initialise = (flags: string[]) => {
    const [file, ...args] = asUser(USER, flavour.initialise(flags));
    return runTool(file, args, { cwd: '/' });
  };
  const flags = flagsFor(dataFolder, settings);
  if (!existsSync(join(dataFolder, 'mysql'))) {
    const isStandard =
      process.env.THERMOCLINE_TEST_RUN && !Object.keys(settings).some((name) => LAYOUT_SETTING.test(name));
    if (isStandard)
      await initialiseOnce(basename(flavour.daemon), USER, dataFolder, (folder) => initialise(flagsFor(folder)));
    else await initialise(flags);
    await runTool('sync', ['--file-system', dataFolder]);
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
