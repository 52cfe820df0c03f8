import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { parse } from 'smol-toml';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MysqlLayout } from '../../src/agent/mysql/layout.js';
import { withPostgres } from '../../src/agent/postgres/connect.js';
import { PostgresLayout } from '../../src/agent/postgres/layout.js';
import { Plans } from '../../src/agent/postgres/plans.js';
import { ProblemLog } from '../../src/agent/problem-log.js';
import { packagePath } from '../../src/base/files/package-path.js';
import { freePort } from '../support/free-port.js';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MYSQL_NEEDS, startMysql } from '../support/mysql.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { eventually } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';

const MANUAL = readFileSync(packagePath('docs/operating/hints.md'), 'utf8');

/** An agent at its default interval, whose clock the test moves. */
function follow(Layout, config) {
  const warnings = [];
  const log = { warn: ({ remedy }, problem) => warnings.push(`${problem} ${remedy}`), info: () => {} };
  const layout = new Layout({ intervalMs: 1000, plans: true, ...config }, new ProblemLog(log));
  let nowMs = 0;
  const passSeconds = async (seconds) => {
    const files = layout.listFiles();
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
    for (let second = 0; second < seconds; second++, nowMs += 1000) await layout.refreshMetadata(files);
    clock.mockRestore();
  };
  return { warnings, passSeconds };
}

/** All that PostgreSQL has logged, once a line sent now has come through. */
async function logOf(server) {
  const marker = `marker ${Math.random()}`;
  await server.query(`DO $$ BEGIN RAISE LOG '${marker}'; END $$`);
  await eventually('the log', () => server.log().includes(marker));
  return server.log();
}

const PLANNED = {
  spans: "SELECT * FROM spans WHERE at > now() - interval '1 day' AND at < timestamp with time zone '2030-01-01'",
  days: "SELECT count(1) FROM days WHERE at > date '2020-01-01' + interval '2' day",
  years: 'SELECT extract(year FROM at) FROM years WHERE id > 5',
};
const NOT_SENT = [
  'SELECT count(*) FROM many',
  'SELECT count(*) FROM "a ""view"""',
  'SELECT count(*) FROM guarded',
  'SELECT count(*) FROM hidden()  JOIN plain USING (id)',
  'UPDATE plain SET id = 2 WHERE id = 1',
  'SELECT * FROM plain FOR SHARE',
  'SELECT * FROM elsewhere',
];
const FAILING = "SELECT date_trunc('day', at) FROM plain GROUP BY date_trunc('day', at)";

test("planning locks no more than one session's share, logs no error, and does not repeat itself", async (context) => {
  needs(context, ...POSTGRES_NEEDS, 'addon');
  const settings = { fsync: 'off', shared_preload_libraries: 'pg_stat_statements', autovacuum: 'off' };
  const server = await startPostgres(join(scratchFolder(), 'db'), { settings });
  const tables = [...Object.keys(PLANNED), 'plain', 'guarded', 'far.elsewhere'];
  const partitions = Array.from({ length: 20 }, (_, n) => `CREATE TABLE p${n} PARTITION OF many FOR VALUES IN (${n});`);
  await server.query(`CREATE EXTENSION pg_stat_statements; CREATE SCHEMA far;
    ${tables.map((name) => `CREATE TABLE ${name} (id int, at timestamptz);`).join('')}
    CREATE TABLE many (id int) PARTITION BY LIST (id); ${'CREATE INDEX ON many (id);'.repeat(4)} ${partitions.join('')}
    CREATE VIEW "a ""view""" AS SELECT * FROM many;
    CREATE FUNCTION hidden() RETURNS SETOF many STABLE LANGUAGE sql AS 'SELECT * FROM many';
    ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON guarded USING (id IN (SELECT id FROM many));
    CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats; GRANT SELECT ON ALL TABLES IN SCHEMA public TO watcher;
    SELECT pg_stat_statements_reset()`);
  await server.query(['SET search_path = public, far', ...Object.values(PLANNED), ...NOT_SENT, FAILING].join(';'));

  // Whoever tries to lock a partition now waits, and fails.
  const holder = new pg.Client(server.connection).on('error', () => {});
  await holder.connect();
  onTestFinished(() => holder.end());
  await holder.query('BEGIN; LOCK p19');
  const plans = new Plans();
  const clock = vi.spyOn(performance, 'now').mockReturnValue(1);
  onTestFinished(() => clock.mockRestore());
  const round = () =>
    withPostgres({ dataDir: server.dataFolder, user: 'watcher' }, 'postgres', async (client) => {
      const sent = vi.spyOn(client, 'query');
      await plans.refresh(client, 'postgres');
      const handedOver = sent.mock.calls.filter(([sql]) => sql.includes?.("set_config('thermocline.statement'"));
      return handedOver.map(([, [text]]) => /FROM (?!at)(\w+)/.exec(text)[1]).sort();
    });
  const first = await round();
  expect(await logOf(server)).not.toContain('ERROR');
  expect(first).toEqual(['days', 'plain', 'spans', 'years']);
  for (const table of Object.keys(PLANNED)) expect(plans.priorityOf(`postgres.public.${table}`), table).toBe(6);
  expect(await round()).toEqual([]);
  clock.mockReturnValue(600_000);
  expect(await round()).toEqual(['days', 'spans', 'years']);
});

test("PostgreSQL: the manual's set-up works under Debian's rules, and a refused agent backs off", async (context) => {
  needs(context, ...POSTGRES_NEEDS, 'psql', 'addon');
  const [folder, port] = [scratchFolder(), await freePort()];
  const dataDir = join(folder, 'db');
  const passwordFile = join(folder, 'password');
  const server = await startPostgres(dataDir, { settings: { fsync: 'off', listen_addresses: '127.0.0.1' }, port });
  const rules = ['local all postgres trust', 'local all all peer', 'host all all 127.0.0.1/32 md5'];
  writeFileSync(join(dataDir, 'pg_hba.conf'), rules.join('\n'));
  const sql = /<<'?SQL'?\n(.*?)\nSQL/s.exec(MANUAL)[1].replace(/\$\(.*?\)/, 'secret');
  // The extension is there, but its library is not loaded.
  writeFileSync(join(folder, 'role.sql'), `${sql}\nCREATE EXTENSION pg_stat_statements; SELECT pg_reload_conf();`);
  await server.tool('psql', ['--set=ON_ERROR_STOP=1', `--file=${join(folder, 'role.sql')}`]);
  for (const sample of [/```toml\n(.*?)```/s.exec(MANUAL)[1], readFileSync(packagePath('config/agent.toml'), 'utf8')]) {
    expect(parse(sample).database[0]).toMatchObject({ user: 'thermocline', port: 5432 });
  }

  writeFileSync(passwordFile, 'wrong');
  const bySocket = follow(PostgresLayout, { dataDir, user: 'thermocline', passwordFile });
  await bySocket.passSeconds(1);
  expect(bySocket.warnings.join()).toContain(`port = ${port}`);
  const agent = follow(PostgresLayout, { dataDir, user: 'thermocline', passwordFile, port });
  await agent.passSeconds(300);
  expect((await logOf(server)).match(/password authentication failed/g)).toHaveLength(5);
  expect(agent.warnings).toEqual([expect.stringContaining('password_file holds its password')]);
  writeFileSync(passwordFile, 'secret');
  await agent.passSeconds(1);
  expect(agent.warnings.slice(1)).toEqual([expect.stringContaining('with fsync off')]);
  expect(await logOf(server)).not.toContain('ERROR');

  // One database is closed by the rules, and the usual way in by a missing privilege.
  await server.query('CREATE DATABASE closed');
  writeFileSync(join(dataDir, 'pg_hba.conf'), ['host closed all 127.0.0.1/32 reject', ...rules].join('\n'));
  await server.query('REVOKE CONNECT ON DATABASE postgres FROM PUBLIC; SELECT pg_reload_conf()');
  await agent.passSeconds(300);
  const log = await logOf(server);
  expect(log.match(/FATAL: +permission denied/g)).toHaveLength(1);
  expect(log.match(/pg_hba.conf rejects/g)).toHaveLength(5);
});

test.for([
  { name: 'MariaDB', requirements: MARIADB_NEEDS, start: startMariadb },
  { name: 'MySQL', requirements: MYSQL_NEEDS, start: startMysql },
])(
  '$name: a refused agent backs off, and one without privileges warns and causes no error',
  async (flavour, context) => {
    needs(context, ...flavour.requirements, 'addon');
    const folder = scratchFolder();
    const settings = { innodb_flush_method: 'O_DIRECT_NO_FSYNC', innodb_doublewrite: 'OFF' };
    const server = await flavour.start(join(folder, 'db'), { settings });
    await server.query("CREATE USER agent@localhost IDENTIFIED BY 'secret'");
    const passwordFile = join(folder, 'password');
    const config = { dataDir: server.dataFolder, socket: server.connection.socketPath, user: 'agent', passwordFile };
    const refusals = async () => Number((await server.query("SHOW GLOBAL STATUS LIKE 'Aborted_connects'"))[0].Value);
    const before = await refusals();
    writeFileSync(passwordFile, 'wrong');
    const agent = follow(MysqlLayout, config);
    await agent.passSeconds(300);
    await eventually('the refusals', async () => (await refusals()) - before >= 5);
    expect((await refusals()) - before).toBe(5);
    expect(agent.warnings).toEqual([expect.stringContaining("'agent'@'localhost' exists")]);

    writeFileSync(passwordFile, 'secret');
    await agent.passSeconds(1);
    expect(agent.warnings[1]).toMatch(/O_DIRECT_NO_FSYNC leaves out flushes.*innodb_doublewrite = ON/);
    const unconnected = follow(MysqlLayout, { dataDir: server.dataFolder });
    await unconnected.passSeconds(1);
    expect(unconnected.warnings).toHaveLength(flavour.name === 'MySQL' ? 1 : 0);
    if (flavour.name === 'MariaDB') return;
    const errors = await server.query(`SELECT error_name FROM performance_schema.events_errors_summary_by_user_by_error
    WHERE user = 'agent' AND sum_error_raised > 0 AND error_name <> 'ER_ACCESS_DENIED_ERROR'`);
    expect(errors).toEqual([]);
  },
);
