import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import mysql from 'mysql2/promise';
import { test } from 'vitest';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { MYSQL_NEEDS, startMysql } from '../support/mysql.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { IS_PROOF, provePageChecks } from './page-faults.js';

const ROWS = IS_PROOF ? 20_000 : 3000;
const LIMIT_MS = 900_000;

/** An offline tool fails when it finds something, and then only. */
function pagesNamed(run, pattern) {
  return run.then(
    () => [],
    (error) => {
      const pages = [...error.message.matchAll(pattern)].map(([, page]) => Number(page));
      if (pages.length === 0) throw error;
      return [...new Set(pages)];
    },
  );
}

const postgres = (mode) => ({
  mode,
  pageBytes: 8192,
  start: (folder) =>
    startPostgres(folder, { settings: { shared_buffers: '2MB', max_wal_size: '48MB', min_wal_size: '32MB' } }),
  agentKeys: ({ connection }) => ({ user: connection.user, socket: connection.host }),
  async fill(server) {
    await server.tool('pgbench', ['--initialize', '--quiet', '--scale=1']);
    const [{ file }] = await server.query(`
      CREATE TABLE victim WITH (fillfactor = 45) AS SELECT n, md5(n::text) AS body FROM generate_series(1, ${ROWS}) n;
      CHECKPOINT; SELECT pg_relation_filepath('victim') AS file`);
    const older = readFileSync(join(server.dataFolder, file));
    await server.query('UPDATE victim SET body = md5(body)');
    return { file, older };
  },
  load: (server, seconds) => server.tool('pgbench', ['--no-vacuum', '--client=2', '--rate=100', `--time=${seconds}`]),
  async rewrite(server) {
    await server.query(`CREATE TABLE brief AS SELECT * FROM pgbench_accounts LIMIT ${ROWS}; CHECKPOINT`);
    for (const table of ['brief', 'pgbench_history', 'pgbench_accounts']) await server.query(`VACUUM FULL ${table}`);
    await server.query('DROP TABLE brief; CHECKPOINT; SELECT pg_sleep(0.5)');
  },
  badPages: (folder) =>
    pagesNamed(runTool('pg_checksums', ['--check', folder], { env: { LC_ALL: 'C' } }), /, block (\d+): calculated/g),
});

async function flushed(server, table) {
  const client = await mysql.createConnection(server.connection);
  await client.query(`FLUSH TABLES ${table} FOR EXPORT`);
  const content = readFileSync(join(server.dataFolder, `sbtest/${table}.ibd`));
  await client.end();
  return content;
}

/** `variants`: tables that are written under another checksum, or with these options. None may be called damaged. */
const innodb = (mode, start, innochecksum, variants) => {
  const sysbench = ['oltp_read_write', `--table-size=${ROWS}`];
  return {
    mode,
    pageBytes: 16_384,
    start,
    agentKeys: ({ connection }) => ({ user: connection.user, socket: connection.socketPath }),
    async fill(server) {
      await server.sysbench([...sysbench, 'prepare']);
      for (const [index, [algorithm, options]] of variants.entries()) {
        await server.query(`SET GLOBAL innodb_checksum_algorithm = ${algorithm};
          CREATE TABLE variant${index} ${options} SELECT * FROM sbtest1 LIMIT 1000`);
        await flushed(server, `variant${index}`);
      }
      await server.query(`SET GLOBAL innodb_checksum_algorithm = DEFAULT;
        CREATE TABLE victim (id INT PRIMARY KEY, c CHAR(120), pad CHAR(60)) SELECT id, c, pad FROM sbtest1`);
      const older = await flushed(server, 'victim');
      await server.query('UPDATE victim SET c = REVERSE(c)');
      return { file: 'sbtest/victim.ibd', older };
    },
    load: (server, seconds) =>
      server.sysbench([
        ...sysbench,
        '--threads=2',
        '--mysql-ignore-errors=all',
        '--events=0',
        `--time=${seconds}`,
        'run',
      ]),
    rewrite: (server) =>
      server.query(
        `CREATE TABLE brief SELECT * FROM victim; OPTIMIZE TABLE brief, sbtest1; DO SLEEP(0.5); DROP TABLE brief`,
      ),
    badPages: (folder, file) =>
      pagesNamed(
        runTool('sh', [
          '-c',
          '! "$0" --allow-mismatches=1000 "$1" 2>&1 | grep . >&2',
          innochecksum,
          join(folder, file),
        ]),
        /page[: ]+(\d+) invalid/g,
      ),
  };
};

test.for(IS_PROOF ? ['write-through', 'write-back'] : ['write-through'])(
  "verify agrees with PostgreSQL's own tool, in %s mode",
  { timeout: LIMIT_MS },
  async (mode, context) => {
    needs(context, ...MOUNT_NEEDS, ...POSTGRES_NEEDS, 'pg_checksums', 'addon');
    await provePageChecks(postgres(mode));
  },
);

test("verify agrees with MariaDB's own tool", { timeout: LIMIT_MS }, async (context) => {
  needs(context, ...MOUNT_NEEDS, ...MARIADB_NEEDS, 'innochecksum', 'addon');
  const variants = [
    ['crc32', ''],
    ['crc32', 'PAGE_COMPRESSED=1'],
    ['full_crc32', 'PAGE_COMPRESSED=1'],
    ['full_crc32', 'ROW_FORMAT=COMPRESSED'],
  ];
  await provePageChecks({
    ...innodb('write-back', startMariadb, 'innochecksum', variants),
    ...(!IS_PROOF && { load: undefined }),
  });
});

test.runIf(IS_PROOF)("verify agrees with MySQL's own tool", { timeout: LIMIT_MS }, async (context) => {
  const innochecksum = join(dirname(MYSQL_NEEDS[0]), 'innochecksum');
  needs(context, ...MOUNT_NEEDS, ...MYSQL_NEEDS, innochecksum, 'addon');
  const variants = [
    ['innodb', ''],
    ['none', ''],
    ['crc32', "COMPRESSION='zlib'"],
    ['crc32', 'ROW_FORMAT=COMPRESSED'],
  ];

  await provePageChecks(innodb('write-through', startMysql, innochecksum, variants));
});
