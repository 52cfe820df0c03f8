import { type MysqlOptions, startFlavour } from './mysql-family.js';

/** For `needs(context, ...MARIADB_NEEDS)`. */
export const MARIADB_NEEDS = ['mariadb-install-db', 'mariadbd', 'sysbench', 'setpriv'];

const MARIADB = {
  daemon: 'mariadbd',
  initialise: (flags: string[]) => [
    ...['mariadb-install-db', ...flags],
    ...['--auth-root-authentication-method=normal', '--skip-test-db'],
  ],
  defaults: { innodb_log_file_size: '16M' },
};

export const startMariadb = (dataFolder: string, options: MysqlOptions = {}) =>
  startFlavour(MARIADB, dataFolder, options);
