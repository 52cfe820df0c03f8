import { dirname, isAbsolute, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import mysql, { type Connection, type ConnectionOptions, type RowDataPacket } from 'mysql2/promise';
import { codeOf, UserError } from '../../base/errors.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { CONNECT_TIMEOUT_MS, loginFailure, passwordOf, QUERY_TIMEOUT_MS } from '../connection.js';
import { readShortLines } from '../files.js';
import { SAFETY_VARIABLES, unsafeSettings } from './settings.js';

const PUBLIC_KEY_FILE = 'public_key.pem';
const FOLDER_VARIABLES = [
  'innodb_data_home_dir',
  'innodb_log_group_home_dir',
  'innodb_undo_directory',
  'innodb_doublewrite_dir',
  'innodb_temp_tablespaces_dir',
  'aria_log_dir_path',
];
const BASENAME_VARIABLES = ['log_bin_basename', 'relay_log_basename'];
const VARIABLES = [
  ...FOLDER_VARIABLES,
  ...BASENAME_VARIABLES,
  'tmpdir',
  'innodb_tmpdir',
  'pid_file',
  'version',
  ...SAFETY_VARIABLES,
];
// The server gives up before the agent does, which would leave it running. Most tables' files are known without it.
const FILES_QUERY = `SELECT /*+ MAX_EXECUTION_TIME(${QUERY_TIMEOUT_MS / 2}) */ FILE_NAME, TABLESPACE_NAME
  FROM information_schema.FILES WHERE ENGINE = 'InnoDB' AND (FILE_NAME NOT LIKE './%' OR TABLESPACE_NAME NOT LIKE '%/%')`;
const PROCESS_GRANT = /^GRANT (?:.*, )?(?:PROCESS|ALL PRIVILEGES)\b.* ON \*\.\* TO /;

/** A table's own tablespace is called "database/table", and the dictionary's "mysql". */
function isGeneralTablespace(file: string | null, name: string | null): boolean {
  return Boolean(file?.endsWith('.ibd') && name && name !== 'mysql' && !name.includes('/'));
}

/** Where a server keeps files outside its data directory. */
export interface ServerPaths {
  readonly logFolders: readonly string[];
  readonly temporaryFolders: readonly string[];
  /** MySQL 8 records these in its dictionary alone; MariaDB leaves a link file, and lists none here. */
  readonly tablespaceFiles: readonly string[];
  /** The names of MySQL's general tablespaces, by path. */
  readonly generalTablespaces: ReadonlyMap<string, string>;
  readonly pidFile?: string;
  /** Its settings that are unsafe on a volume, if any are. */
  readonly unsafe?: UserError;
}

/**
 * Over TCP, caching_sha2_password encrypts the password with the server's key. The key is taken from the data
 * directory, because any local user could listen on the port while the server is down, and offer another.
 */
function tcpOptions({ dataDir, port }: DatabaseConfig): ConnectionOptions {
  const key = readShortLines(join(dataDir, PUBLIC_KEY_FILE)).join('\n');
  return { host: '127.0.0.1', port, serverPublicKey: key || undefined };
}

async function connect(config: DatabaseConfig): Promise<Connection> {
  try {
    return await mysql.createConnection({
      ...(config.socket === undefined ? tcpOptions(config) : { socketPath: config.socket }),
      user: config.user,
      password: passwordOf(config),
      connectTimeout: CONNECT_TIMEOUT_MS,
      flags: ['-LOCAL_FILES'],
    });
  } catch (error) {
    if (codeOf(error) !== 'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED') {
      const account = `'${config.user}'@'${config.socket === undefined ? '127.0.0.1' : 'localhost'}'`;
      throw loginFailure(error, `Check that the account ${account} exists, and that password_file holds its password.`);
    }
    throw new UserError(
      `Logging in on a port needs the server's ${PUBLIC_KEY_FILE}, which is not in ${config.dataDir}.`,
      'Give the [[database]] a socket instead of a port.',
    );
  }
}

export async function readServerPaths(config: DatabaseConfig): Promise<ServerPaths> {
  const connection = await connect(config);
  // The query that was under way fails too, and that is the failure reported.
  connection.on('error', () => {});
  const rowsOf = async (sql: string, values?: unknown[]): Promise<RowDataPacket[]> =>
    (await connection.query<RowDataPacket[]>({ sql, values, rowsAsArray: true, timeout: QUERY_TIMEOUT_MS }))[0];
  try {
    await rowsOf('SET SESSION TRANSACTION READ ONLY');
    await rowsOf('SET SESSION lock_wait_timeout = 1');
    const rows = await rowsOf('SHOW GLOBAL VARIABLES WHERE Variable_name IN (?)', [VARIABLES]);
    const variables = new Map<string, string>(rows.map((row) => [row[0], row[1]]));
    // Without the PROCESS privilege only the tablespaces outside the data directory are missed.
    const listsFiles =
      !variables.get('version')?.includes('MariaDB') &&
      (await rowsOf('SHOW GRANTS')).some((row) => PROCESS_GRANT.test(row[0]));
    const files = listsFiles ? await rowsOf(FILES_QUERY) : [];
    const pathsIn = (names: readonly string[]): string[] =>
      rows
        .filter((row) => names.includes(row[0]) && row[1])
        .flatMap((row) => (row[0] === 'tmpdir' ? row[1].split(':') : row[1]))
        .map((path) => resolve(config.dataDir, path));
    return {
      logFolders: [...pathsIn(FOLDER_VARIABLES), ...pathsIn(BASENAME_VARIABLES).map(dirname)],
      temporaryFolders: pathsIn(['tmpdir', 'innodb_tmpdir']),
      tablespaceFiles: files.map((row) => row[0] ?? '').filter(isAbsolute),
      generalTablespaces: new Map(
        files
          .filter((row) => isGeneralTablespace(row[0], row[1]))
          .map((row) => [resolve(config.dataDir, row[0]), row[1]]),
      ),
      pidFile: pathsIn(['pid_file'])[0],
      unsafe: unsafeSettings(variables),
    };
  } finally {
    // The server logs and counts a connection that is not closed properly. One that hangs is dropped all the same.
    await Promise.race([connection.end().catch(() => {}), sleep(CONNECT_TIMEOUT_MS, undefined, { ref: false })]);
    connection.destroy();
  }
}
