import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Cleanup } from '../src/base/async/cleanup.js';
import { MIB } from '../src/base/units.js';
import { startMariadb } from '../test/support/mariadb.js';
import { mountImage } from '../test/support/mount.js';
import { startPostgres } from '../test/support/postgres.js';
import { eventually } from '../test/support/run.js';
import { type Session, within } from './harness/benchmark.js';
import { type Child, startChild } from './harness/child.js';
import type { BenchDaemon } from './harness/daemon.js';
import { EXPORT } from './harness/peers.js';

export const VOLUME_BYTES = 4096 * MIB;
const CLIENTS = 8;
/** sysbench's Pareto skew: a fifth of the rows get four fifths of the accesses, and so on within that fifth. */
export const PARETO_POWER = Math.log(0.2) / Math.log(0.8);

/** The first two are the tool's usual transaction. 'read-mostly' picks rows uniformly, and one query in 20 writes. */
type Mix = 'skewed' | 'uniform' | 'read-mostly';

/** A running server, and its benchmark tool. */
export interface Database {
  /** Returns the size of the tables and their indexes. */
  load(): Promise<number>;
  /** Returns transactions per second. */
  run(seconds: number, mix?: Mix, clients?: number): Promise<number>;
  /** How the agent connects: keys of `[[database]]`. */
  readonly agentKeys: object;
  stop(): Promise<void>;
  kill(): Promise<void>;
}

/** `capped`: with the memory limit under which it is measured. */
export type StartDatabase = (session: Session, dataFolder: string, capped: boolean) => Promise<Database>;

const PGBENCH_SCRIPT = `
\\set aid 1 + int((100000 * :scale - 1) * pow(random(0, 999999999) / 1000000000.0, ${PARETO_POWER}))
\\set bid random(1, :scale)
\\set tid random(1, 10 * :scale)
\\set delta random(-5000, 5000)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :tid;
UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = :bid;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (:tid, :bid, :aid, :delta, now());
END;
`;

/** pgbench's own rows, with text where it leaves blanks, which would compress tenfold. */
const pgbenchRows = (branches: number): string => `
  INSERT INTO pgbench_branches SELECT bid, 0 FROM generate_series(1, ${branches}) bid;
  INSERT INTO pgbench_tellers SELECT tid, (tid - 1) / 10 + 1, 0 FROM generate_series(1, ${10 * branches}) tid;
  INSERT INTO pgbench_accounts
    SELECT aid, (aid - 1) / 100000 + 1, 0,
      concat_ws(' ', md5(aid::text), date '2020-01-01' + aid % 1999, 'user' || aid::bigint * 7919 % 1000003 || '@example.com')
    FROM generate_series(1, ${100_000 * branches}) aid`;

const READ_MOSTLY_SYSBENCH = [
  '--rand-type=uniform',
  '--point_selects=19',
  '--range_selects=off',
  '--non_index_updates=1',
  '--index_updates=0',
  '--delete_inserts=0',
];

const SYSBENCH_FLAGS: Record<Mix, string[]> = {
  skewed: ['--rand-type=pareto'],
  uniform: ['--rand-type=uniform'],
  'read-mostly': READ_MOSTLY_SYSBENCH,
};

function rateIn(output: string, pattern: RegExp): number {
  const match = pattern.exec(output);
  if (!match) throw new Error(`no rate of transactions in:\n${output}`);
  return Number(match[1]);
}

export const postgres: StartDatabase = async (session, dataFolder, capped) => {
  const branches = session.quick ? 4 : 40;
  const scale = `--scale=${branches}`;
  const settings = { shared_buffers: '16MB', max_wal_size: '256MB', fsync: capped ? 'on' : 'off' };
  const server = await startPostgres(dataFolder, { settings, memoryBytes: capped ? 80 * MIB : undefined });
  const script = join(session.folder, 'skewed.sql');
  writeFileSync(script, PGBENCH_SCRIPT);
  return {
    ...server,
    agentKeys: { user: server.connection.user, socket: server.connection.host },
    async load(): Promise<number> {
      await server.tool('pgbench', ['--initialize', '--quiet', '--init-steps=dt']);
      await server.query(pgbenchRows(branches));
      await server.tool('pgbench', ['--initialize', '--quiet', '--init-steps=vp']);
      return Number((await server.query("SELECT pg_database_size('postgres') AS bytes"))[0].bytes);
    },
    async run(seconds: number, mix: Mix = 'skewed', clients = CLIENTS): Promise<number> {
      const scripts = {
        skewed: [`--file=${script}`],
        uniform: ['--builtin=tpcb-like'],
        'read-mostly': ['--builtin=select-only@19', '--builtin=simple-update@1'],
      }[mix];
      const flags = ['--no-vacuum', '--protocol=prepared', '--random-seed=rand', `--client=${clients}`];
      const output = await server.tool('pgbench', [...flags, scale, ...scripts, `--time=${seconds}`]);
      // pgbench prints no rate if connecting took all of the time.
      return /actually processed: 0$/m.test(output) ? 0 : rateIn(output, /^tps = ([\d.]+)/m);
    },
  };
};

export const mariadb: StartDatabase = async (session, dataFolder, capped) => {
  const settings = {
    innodb_buffer_pool_size: '32M',
    innodb_log_file_size: '64M',
    innodb_flush_method: 'O_DIRECT',
    innodb_buffer_pool_load_at_startup: 0,
  };
  const server = await startMariadb(dataFolder, { settings, memoryBytes: capped ? 256 * MIB : undefined });
  const test = ['oltp_read_write', '--tables=4', `--table-size=${session.quick ? 60_000 : 600_000}`];
  return {
    ...server,
    agentKeys: { user: server.connection.user, socket: server.connection.socketPath },
    async load(): Promise<number> {
      await server.sysbench([...test, '--threads=2', 'prepare']);
      const sql =
        "SELECT sum(allocated_size) AS bytes FROM information_schema.innodb_sys_tablespaces WHERE name LIKE 'sbtest/%'";
      return Number((await server.query(sql))[0].bytes);
    },
    async run(seconds: number, mix: Mix = 'skewed', clients = CLIENTS): Promise<number> {
      const flags = [...SYSBENCH_FLAGS[mix], `--threads=${clients}`, `--time=${seconds}`];
      return rateIn(await server.sysbench([...test, ...flags, 'run']), /transactions:\s+\d+\s+\(([\d.]+)/);
    },
  };
};

export function loadTemplate(outer: Session, startDatabase: StartDatabase, image: string): Promise<number> {
  return within(outer, async (session) => {
    const { cleanup } = session;
    const mount = await mountImage(image, join(session.folder, 'template'), { format: 'ext4' });
    cleanup.add(mount.release);
    const database = await startDatabase(session, join(mount.folder, 'db'), false);
    cleanup.add(database.stop);
    return database.load();
  });
}

export async function startAgent(
  cleanup: Cleanup,
  daemon: BenchDaemon,
  mountPoint: string,
  keys: object,
): Promise<Child> {
  daemon.configure({ database: [{ data_dir: join(mountPoint, 'db'), volumes: { [EXPORT]: mountPoint }, ...keys }] });
  const agent = await startChild(cleanup, daemon.command('agent'));
  await eventually("the agent's hints", async () => (await daemon.objects()).some(({ kind }) => kind === 'table'));
  return agent;
}
