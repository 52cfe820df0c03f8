import { spawnSync } from 'node:child_process';
import { resolve } from 'node:path';
import { type MysqlOptions, startFlavour } from './mysql-family.js';
import { findTool } from './tools.js';

/** MariaDB installs a `mysqld` too, so the name proves nothing. */
function findMysqld(): string | undefined {
  const folder = process.env.THERMOCLINE_TEST_MYSQL;
  const path = folder ? resolve(folder, 'bin/mysqld') : findTool('mysqld');
  const version = path && spawnSync(path, ['--no-defaults', '--version'], { encoding: 'utf8' }).stdout;
  return version && !version.includes('MariaDB') ? path : undefined;
}

const MYSQLD = findMysqld() ?? "MySQL's mysqld (set THERMOCLINE_TEST_MYSQL to the folder that holds bin/mysqld)";

/** For `needs(context, ...MYSQL_NEEDS)`. */
export const MYSQL_NEEDS = [MYSQLD, 'sysbench', 'setpriv'];

const MYSQL = {
  daemon: MYSQLD,
  // On a cached volume, the flushes and a small buffer pool would make this take several times as long.
  initialise: (flags: string[]) => [
    ...[MYSQLD, ...flags, '--initialize-insecure'],
    ...['--innodb_buffer_pool_size=64M', '--innodb_flush_method=nosync', '--innodb_flush_log_at_trx_commit=0'],
  ],
  defaults: { innodb_redo_log_capacity: '8M', mysqlx: 'OFF' },
};

export const startMysql = (dataFolder: string, options: MysqlOptions = {}) => startFlavour(MYSQL, dataFolder, options);
