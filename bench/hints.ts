import { createReadStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { formatSize, MIB } from '../src/base/units.js';
import { recordTrace } from '../src/daemon/recording/record.js';
import { DEFAULT_HDD, positioningMs, transferMs } from '../src/devices/model/disk-model.js';
import { HintClient } from '../src/hints/client.js';
import { MARIADB_NEEDS, startMariadb } from '../test/support/mariadb.js';
import { MOUNT_NEEDS, mountImage, mountVolume } from '../test/support/mount.js';
import { startMysql } from '../test/support/mysql.js';
import { POSTGRES_NEEDS, startPostgres } from '../test/support/postgres.js';
import { eventually, runTool } from '../test/support/run.js';
import { makeFolderFor } from '../test/support/server-process.js';
import { type Benchmark, inTurns, type Row, type Session, within } from './harness/benchmark.js';
import { startChild } from './harness/child.js';
import { startDaemon } from './harness/daemon.js';
import { nbdUri } from './harness/fio.js';
import { sparseImage } from './harness/images.js';
import { EXPORT } from './harness/peers.js';

const VOLUME_BYTES = 4096 * MIB;
export const RAM_TIER_BYTES = 4 * MIB;
const CLIENTS = 4;
/** The work is this many spells of OLTP, each with a scan and a spilling sort running beside it. */
const SPELLS = 6;
const [WITH, WITHOUT] = ['with the agent', 'without'];
/** `priority` learns nothing, so it shows what the hints are worth by themselves. */
const [PRIORITY_WITH, PRIORITY_WITHOUT] = ['priority with the agent', 'priority without'];

/** A running server. `events` is a table that is only ever scanned and sorted. */
interface Database {
  /** Returns the size of the tables and their indexes. */
  load(): Promise<number>;
  transact(seed: number): Promise<unknown>;
  query(sql: string): Promise<unknown>;
  /** How the agent connects: keys of `[[database]]`. */
  readonly agentKeys: object;
  stop(): Promise<void>;
}

/** `capped`: with the memory limit under which it is measured. */
export type StartDatabase = (session: Session, mountPoint: string, capped: boolean) => Promise<Database>;

const SCAN = 'SELECT sum(length(body)) FROM events';
const SORT = 'SELECT body FROM events WHERE id % 3 = 0 ORDER BY body LIMIT 1 OFFSET 100000000';

const PGBENCH_SCRIPT = `
\\set updated permute(random_zipfian(1, 1000 * :scale, 1.01), 1000 * :scale) * 100 + random(1, 100)
\\set viewed random(1, 100000 * :scale)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :updated;
SELECT abalance FROM pgbench_accounts WHERE aid = :viewed;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (1, 1, :updated, 1, now());
END;
`;

export const postgres: StartDatabase = async ({ folder, quick }, mountPoint, capped) => {
  const scale = quick ? 2 : 16;
  const settings = {
    shared_buffers: '8MB',
    max_wal_size: '128MB',
    max_parallel_workers_per_gather: 0,
    shared_preload_libraries: 'pg_stat_statements',
    fsync: capped ? 'on' : 'off',
  };
  const server = await startPostgres(join(mountPoint, 'db'), { settings, memoryBytes: capped ? 64 * MIB : undefined });
  const script = join(folder, 'mixed.sql');
  writeFileSync(script, PGBENCH_SCRIPT);
  return {
    ...server,
    agentKeys: { user: 'agent' },
    async load(): Promise<number> {
      await server.tool('pgbench', ['--initialize', '--quiet', `--scale=${scale}`]);
      await server.query(`CREATE EXTENSION pg_stat_statements;
        CREATE ROLE agent LOGIN IN ROLE pg_read_all_stats, pg_read_all_data;
        CREATE TABLE events AS SELECT id, repeat(md5(id::text), 7) AS body FROM generate_series(1, ${30_000 * scale}) id`);
      await server.query('VACUUM ANALYZE events');
      return Number((await server.query("SELECT pg_database_size('postgres') AS bytes"))[0].bytes);
    },
    transact: (seed) =>
      server.tool('pgbench', [
        ...['--no-vacuum', '--protocol=prepared', `--scale=${scale}`, `--file=${script}`, `--random-seed=${seed}`],
        ...[`--client=${CLIENTS}`, `--transactions=${60 * scale}`],
      ]),
  };
};

/** `sizes` is the view that lists the tablespaces. */
const innodb =
  (start: typeof startMariadb, sizes: string, ownSettings: object, memoryBytes: number): StartDatabase =>
  async ({ quick }, mountPoint, capped) => {
    const rows = quick ? 40_000 : 400_000;
    const settings = {
      innodb_buffer_pool_size: '16M',
      ...ownSettings,
      innodb_buffer_pool_load_at_startup: 0,
      tmpdir: join(mountPoint, 'tmp'),
    };
    makeFolderFor('mysql', settings.tmpdir);
    const server = await start(join(mountPoint, 'db'), { settings, memoryBytes: capped ? memoryBytes : undefined });
    const test = ['oltp_read_write', '--tables=2', `--table-size=${rows}`];
    return {
      ...server,
      agentKeys: { user: server.connection.user, socket: server.connection.socketPath },
      async load(): Promise<number> {
        await server.sysbench([...test, '--threads=2', 'prepare']);
        await server.query(`CREATE TABLE events (id int PRIMARY KEY, body char(224)) CHARSET latin1
        SELECT id, repeat(md5(id), 7) AS body FROM sbtest1 ORDER BY id`);
        const sql = `SELECT sum(file_size) AS n FROM information_schema.${sizes} WHERE name LIKE 'sbtest/%'`;
        return Number((await server.query(sql))[0].n);
      },
      transact: (seed) =>
        server.sysbench([
          ...[...test, '--rand-type=pareto', `--rand-seed=${seed}`],
          ...[`--threads=${CLIENTS}`, `--events=${rows / 800}`, '--time=0', 'run'],
        ]),
    };
  };

export const mariadb = innodb(startMariadb, 'innodb_sys_tablespaces', { innodb_log_file_size: '64M' }, 160 * MIB);
export const mysql = innodb(startMysql, 'innodb_tablespaces', { innodb_redo_log_capacity: '64M' }, 640 * MIB);

/** What the requests in an nbdkit log would take on the modelled HDD, served as they arrived. */
async function hddSecondsIn(logPath: string): Promise<number> {
  let [totalMs, headBytes] = [0, 0];
  for await (const line of createInterface({ input: createReadStream(logPath) })) {
    const match = / (Read|Write|Zero) id=\d+ offset=(\w+) count=(\w+)/.exec(line);
    if (!match) continue;
    const [isWrite, offsetBytes, lengthBytes] = [match[1] !== 'Read', Number(match[2]), Number(match[3])];
    totalMs +=
      positioningMs(DEFAULT_HDD, offsetBytes - headBytes, isWrite) + transferMs(DEFAULT_HDD, lengthBytes, isWrite);
    headBytes = offsetBytes + lengthBytes;
  }
  return totalMs / 1000;
}

async function work(database: Database): Promise<void> {
  for (let spell = 1; spell <= SPELLS; spell++) {
    await Promise.all([database.transact(spell), database.query(SCAN).then(() => database.query(SORT))]);
  }
}

interface Trial {
  readonly startDatabase: StartDatabase;
  readonly template: string;
  readonly cacheBytes: number;
  readonly withAgent: boolean;
  /** Further keys of `[cache]`. */
  readonly cache?: Record<string, string>;
  readonly rules?: object[];
  /** Records the work there. */
  readonly tracePath?: string;
}

async function whileRecording(stateDir: string, tracePath: string, job: () => Promise<void>): Promise<void> {
  const stop = new AbortController();
  let recording: Promise<unknown> | undefined;
  await new Promise((onProgress, reject) => {
    recording = recordTrace(stateDir, tracePath, { signal: stop.signal, onProgress });
    recording.catch(reject);
  });
  await job().finally(() => stop.abort());
  await recording;
}

/** HDD seconds from a cold cache to the end of a drain, on a fresh copy of the template. */
export async function measure(session: Session, trial: Trial): Promise<number> {
  const { startDatabase, template, cacheBytes, withAgent, cache, rules, tracePath } = trial;
  const { folder, cleanup } = session;
  const [image, socket, ready, log] = ['data.img', 'hdd.sock', 'hdd.pid', 'hdd.log'].map((name) => join(folder, name));
  await runTool('cp', ['--sparse=auto', template, image]);
  const plugin = ['--filter=log', '--filter=fua', 'file', image, 'fuamode=discard', `logfile=${log}`];
  await startChild(cleanup, ['nbdkit', '--exit-with-parent', '-U', socket, '-P', ready, ...plugin], ready);
  // The disk does not delay, so a profile tells the policy what it costs.
  const volumes = { [EXPORT]: nbdUri(socket, EXPORT) };
  const daemon = await startDaemon(session, {
    cacheBytes,
    ramBytes: RAM_TIER_BYTES,
    volumes,
    cache,
    volume: { profile: 'hdd' },
  });
  const mount = await mountVolume(daemon.socket, EXPORT, join(folder, 'mount'));
  cleanup.add(mount.release);
  await runTool('mount', ['-o', 'remount,discard', mount.folder]);
  const database = await startDatabase(session, mount.folder, true);
  cleanup.add(database.stop);
  if (withAgent) {
    const place = { data_dir: join(mount.folder, 'db'), volumes: { [EXPORT]: mount.folder } };
    // Hours of the modelled disk's time pass in seconds, so the agent looks more often than by default.
    daemon.configure({ database: [{ ...place, ...database.agentKeys, interval: '250ms' }], rule: rules });
    if (rules) await runTool(process.execPath, daemon.command('reload').slice(1));
    await startChild(cleanup, daemon.command('agent'));
    const client = new HintClient(daemon.stateDir);
    await eventually("the agent's hints", async () => (await client.objects({ table: 'events' })).total_objects);
  }
  await (tracePath ? whileRecording(daemon.stateDir, tracePath, () => work(database)) : work(database));
  await database.stop();
  await runTool('sync', ['--file-system', mount.folder]);
  await daemon.drain(EXPORT);
  return hddSecondsIn(log);
}

/** An image that holds the loaded database, and the size of a cache for a quarter of it. */
export async function loadTemplate(session: Session, start: StartDatabase) {
  session.progress('loading the data');
  const template = await sparseImage(join(session.folder, 'template.img'), VOLUME_BYTES);
  const dataBytes = await within(session, async (inner) => {
    const mount = await mountImage(template, join(inner.folder, 'mount'), { format: 'ext4' });
    inner.cleanup.add(mount.release);
    const database = await start(inner, mount.folder, false);
    inner.cleanup.add(database.stop);
    return database.load();
  });
  const cacheBytes = Math.round(dataBytes / 4 / MIB) * MIB - RAM_TIER_BYTES;
  return { template, dataBytes, cacheBytes };
}

function hintsBenchmark(name: string, title: string, needs: string[], start: StartDatabase, atMost: number): Benchmark {
  return {
    name,
    summary: `${title}: modelled HDD time of OLTP with scans and spilling sorts, with and without the agent`,
    needs: [...needs, ...MOUNT_NEEDS, 'nbdkit'],
    rounds: 1,
    // The work is fixed, not the time.
    seconds: 0,
    async run(session: Session): Promise<Row[]> {
      const { template, dataBytes, cacheBytes } = await loadTemplate(session, start);
      const contender = (withAgent: boolean, cache?: Trial['cache']) => () =>
        within(session, (inner) => measure(inner, { startDatabase: start, template, cacheBytes, withAgent, cache }));
      return [
        {
          measure: `${title}, OLTP with scans and sorts, ${formatSize(dataBytes)}, a quarter cached`,
          unit: 'modelled HDD seconds',
          samples: await inTurns(session, name, {
            [WITH]: contender(true),
            [WITHOUT]: contender(false),
            [PRIORITY_WITH]: contender(true, { policy: 'priority' }),
            [PRIORITY_WITHOUT]: contender(false, { policy: 'priority' }),
          }),
          comparisons: [
            { of: WITH, to: WITHOUT, atMost },
            { of: PRIORITY_WITH, to: PRIORITY_WITHOUT },
          ],
        },
      ];
    },
  };
}

export const postgresHints = hintsBenchmark('pg-hints', 'PostgreSQL', POSTGRES_NEEDS, postgres, 0.85);
export const mariadbHints = hintsBenchmark('mysql-hints', 'MariaDB', MARIADB_NEEDS, mariadb, 1);
