import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { expect, onTestFinished, test, vi } from 'vitest';
import { withPostgres } from '../../src/agent/postgres/connect.js';
import { explain } from '../../src/agent/postgres/explain.js';
import { generalise } from '../../src/agent/postgres/literals.js';
import { Plans } from '../../src/agent/postgres/plans.js';
import { MIB } from '../../src/base/units.js';
import { startDaemon } from '../support/daemon.js';
import { MOUNT_NEEDS, mountVolume } from '../support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { eventually, runTool } from '../support/run.js';
import { makeFolderFor } from '../support/server-process.js';
import { needs, scratchFolder } from '../support/tools.js';
import { attributedShare, dropFromPageCache, objectsWhen, startAgent } from './attribution.js';

const ODD = `"Café ""d'or"" 1.0"`;
const PASSWORD = 'correct horse #1';
const SETTINGS = {
  shared_buffers: '2MB',
  autovacuum: 'off',
  max_parallel_workers_per_gather: 0,
  shared_preload_libraries: 'pg_stat_statements',
};

async function connect(server) {
  const client = new pg.Client(server.connection).on('error', () => {});
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

async function truthOf(server) {
  const relations = await server.query(`SELECT pg_relation_filepath(oid) AS path,
    'postgres.public.' || quote_ident(relname) AS name FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relfilenode <> 0`);
  const inData = (path) => join(server.dataFolder, path);
  return [
    ...relations.flatMap(({ path, name }) => ['', '_fsm', '_vm'].map((fork) => [inData(path + fork), name])),
    ...readdirSync(inData('pg_wal'))
      .filter((name) => /^\d/.test(name))
      .map((name) => [inData(`pg_wal/${name}`), 'wal']),
  ];
}

async function expectAttributed(daemon, server) {
  await server.query('CHECKPOINT');
  const sizes = await server.query(`SELECT 'postgres.public.' || quote_ident(relname) AS name,
    pg_relation_size(oid) + pg_relation_size(oid, 'fsm') + pg_relation_size(oid, 'vm') AS bytes
    FROM pg_class WHERE relnamespace = 'public'::regnamespace AND pg_relation_size(oid) > 0`);
  await runTool('sync', ['--file-system', server.dataFolder]);
  await objectsWhen(daemon, (objects) => {
    for (const { name, bytes } of sizes) expect(objects[name]?.size_bytes, name).toBe(Number(bytes));
    expect(Object.keys(objects).filter((name) => /^postgres\.\d+$/.test(name))).toEqual([]);
  });
  const files = (await truthOf(server)).map(([path]) => path).filter((path) => !/_(fsm|vm)$/.test(path));
  await dropFromPageCache(files);
  const share = await attributedShare(
    daemon,
    () => truthOf(server),
    async () => {
      await server.tool('pgbench', ['--no-vacuum', '--client=2', '--transactions=250']);
      await server.query(`SELECT sum(length(filler)) FROM ${ODD}; CHECKPOINT`);
    },
  );
  expect(share).toBeGreaterThanOrEqual(0.95);
}

test('the agent follows PostgreSQL through rewrites, drops, sorts and restarts', {
  timeout: 300_000,
}, async (context) => {
  needs(context, ...POSTGRES_NEEDS, ...MOUNT_NEEDS, 'filefrag', 'addon');
  const daemon = await startDaemon({ config: { cache: { size: '64MiB' } }, volumes: { data: 512 * MIB } });
  const { folder } = await mountVolume(daemon.socket, 'data', daemon.path('mount'), { format: 'ext4' });
  const dataDir = join(folder, 'db');
  writeFileSync(daemon.path('password'), 'not the password\r\n');
  const agent = startAgent(daemon, {
    data_dir: dataDir,
    user: 'watcher',
    password_file: 'password',
    volumes: { data: folder },
  });
  await eventually('the agent to wait for the data directory', () => agent.log.includes('Cannot read'));

  let server = await startPostgres(dataDir, { settings: SETTINGS });
  const hba = join(dataDir, 'pg_hba.conf');
  writeFileSync(hba, `local all watcher scram-sha-256\n${readFileSync(hba)}`);
  makeFolderFor('postgres', join(folder, 'space'));
  await server.query(`CREATE TABLESPACE space LOCATION '${folder}/space'`);
  await server.query(`SELECT pg_reload_conf(); CREATE EXTENSION pg_stat_statements;
    CREATE ROLE watcher LOGIN PASSWORD '${PASSWORD}' IN ROLE pg_read_all_stats, pg_read_all_data`);
  await server.tool('pgbench', ['--initialize', '--quiet', '--scale=1']);
  await server.query(`
    CREATE TABLE ${ODD} TABLESPACE space AS SELECT * FROM pgbench_accounts LIMIT 10000;
    CREATE TABLE docs (id int, body text) PARTITION BY RANGE (id);
    CREATE TABLE docs_1 PARTITION OF docs FOR VALUES FROM (0) TO (10);
    INSERT INTO docs SELECT 1, string_agg(md5(n::text), '') FROM generate_series(1, 2000) n`);
  await eventually('the wrong password to be reported', () => agent.log.includes('password authentication failed'));
  writeFileSync(daemon.path('password'), `\uFEFF${PASSWORD}\r\n`);
  await expectAttributed(daemon, server);

  const accounts = 'postgres.public.pgbench_accounts';
  await objectsWhen(daemon, (objects) => {
    expect(objects[`${accounts}_pkey`]).toMatchObject({ kind: 'index', table: accounts });
    expect(objects['postgres.public.docs_1.toast']).toMatchObject({ kind: 'toast', table: 'postgres.public.docs_1' });
    expect(objects['postgres.pg_catalog'].kind).toBe('catalogue');
    expect(objects.wal.priority).toBe('write-buffer');
    // From the plans: the odd table is only ever scanned.
    expect(objects[`postgres.public.${ODD}`].priority).toBe(6);
    expect(objects[accounts].priority).toBeLessThan(6);
  });
  expect(await daemon.run('objects', 'docs')).toContain('docs_1.toast');
  await daemon.run('pin', `Café "d'or" 1.0`);

  await server.query('DROP TABLE docs');
  await server.query('VACUUM FULL');
  await server.stop();
  server = await startPostgres(dataDir, { settings: SETTINGS });
  await expectAttributed(daemon, server);
  const objects = await objectsWhen(daemon, (found) => expect(Object.keys(found).join()).not.toContain('docs'));
  expect(objects[`postgres.public.${ODD}`].priority).toBe('pin');

  const sorter = await connect(server);
  await sorter.query(`BEGIN; SET work_mem = 64; DECLARE sorted CURSOR FOR SELECT * FROM pgbench_accounts ORDER BY aid % 7;
    FETCH sorted`);
  await runTool('sync', ['--file-system', dataDir]);
  await objectsWhen(daemon, (found) => expect(found.temporary.size_bytes).toBeGreaterThan(5 * MIB));
  await sorter.query('COMMIT');
  await objectsWhen(daemon, (found) => expect(found.temporary).toBeUndefined());

  expect(await agent.stop()).toBe(0);
  expect(agent.log).not.toMatch(/not the password|correct horse/);
});

test('a statement is planned, never run, and not as a superuser', async (context) => {
  needs(context, ...POSTGRES_NEEDS, 'addon');
  const server = await startPostgres(join(scratchFolder(), 'db'), { settings: { fsync: 'off' } });
  await server.query('CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE SEQUENCE s');
  const client = await connect(server);
  const plan = async (text) =>
    generalise(text) && (await explain(client, { ...generalise(text), user: 'an "odd" user' }))?.['Node Type'];
  expect(await plan('SELECT * FROM t WHERE id = $1 AND $2')).toBeDefined();
  expect(await plan('DELETE FROM t;')).toBe('ModifyTable');
  expect(await plan("SELECT nextval('s'), pg_advisory_lock(1)")).toBe('Result');
  expect(await plan('SELECT 1; COMMIT; DELETE FROM t')).toBeUndefined();
  expect(await plan("SELECT * FROM t WHERE id = 'cut sho")).toBeUndefined();
  expect(await plan("SELECT * FROM t WHERE id = '1' AND date '2020-01-01' < now() - interval '1' day")).toBeDefined();
  const sent = vi.spyOn(client, 'query');
  expect(await plan("SELECT * FROM elsewhere WHERE password = 'hunter2'")).toBeUndefined();
  expect(JSON.stringify(sent.mock.calls)).toMatch(/^(?!.*hunter2).*elsewhere/);
  const effects = `SELECT (SELECT count(*) FROM t)::int AS rows, is_called,
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')::int AS locks FROM s`;
  expect(await server.query(effects)).toEqual([{ rows: 1, is_called: false, locks: 0 }]);

  // Without pg_stat_statements, the statements are those of the sessions.
  await server.query('CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats, pg_read_all_data');
  const plans = new Plans();
  await expect(plans.refresh(client, 'postgres')).rejects.toThrow('superuser');
  await client.query('SELECT count(*) FROM t');
  await withPostgres({ dataDir: server.dataFolder, user: 'watcher' }, 'postgres', async (watcher) => {
    await plans.refresh(watcher, 'postgres');
    await expect(watcher.query('CREATE TEMPORARY TABLE x ()')).rejects.toThrow('read-only');
  });
  expect(plans.priorityOf('postgres.public.t')).toBe(6);
});
