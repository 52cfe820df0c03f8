import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../src/base/random.js';
import { MIB } from '../src/base/units.js';
import { CLOUD_VOLUME } from '../src/devices/model/disk-model.js';
import { MARIADB_NEEDS, startMariadb } from '../test/support/mariadb.js';
import { MOUNT_NEEDS } from '../test/support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../test/support/postgres.js';
import { type Benchmark, inTurns, mapValues, type Row, type Session, samplesOf } from './harness/benchmark.js';
import type { DiskName } from './harness/peers.js';
import { type Cost, loadImage, onStack, type Stack, type StackOptions } from './read-ahead-stack.js';

const [OFF, ALONE, AGENT] = ['read-ahead off', 'on, no agent', 'on, with the agent'];
const INSTANT = 'the same, on a disk without delays';
const CONTENDERS = {
  [OFF]: { readAhead: false, withAgent: false },
  [ALONE]: { readAhead: true, withAgent: false },
  [AGENT]: { readAhead: true, withAgent: true },
  [INSTANT]: { readAhead: true, withAgent: true, isInstant: true },
};
const NEEDS = [...POSTGRES_NEEDS, ...MOUNT_NEEDS];
/** Rows of the table `orders`, 31 to a page. `placed` numbers them in an order of its own. */
const ordersIn = ({ quick }: Session): number => (quick ? 100_000 : 1_000_000);
const rangeIn = ({ quick }: Session): number => (quick ? 500 : 5000);

type Postgres = Awaited<ReturnType<typeof startPostgres>>;
type Mariadb = Awaited<ReturnType<typeof startMariadb>>;

/** The planner is kept to plain index scans, which it chooses by itself for ORDER BY with LIMIT and for nested loops. */
async function postgres(folder: string, capped: boolean): Promise<Postgres & { agentKeys: object }> {
  const settings = {
    ...{ shared_buffers: '8MB', wal_level: 'minimal', max_wal_senders: 0, max_wal_size: '64MB', autovacuum: 'off' },
    ...{ enable_bitmapscan: 'off', enable_seqscan: 'off', max_parallel_workers_per_gather: 0, jit: 'off' },
    fsync: capped ? 'on' : 'off',
  };
  const server = await startPostgres(folder, { settings, memoryBytes: capped ? 48 * MIB : undefined });
  return { ...server, agentKeys: { user: server.connection.user, socket: server.connection.host } };
}

async function mariadb(folder: string, capped: boolean): Promise<Mariadb & { agentKeys: object }> {
  const settings = {
    innodb_buffer_pool_size: capped ? '16M' : '512M',
    innodb_log_file_size: '64M',
    innodb_flush_method: 'O_DIRECT',
    innodb_buffer_pool_load_at_startup: 0,
  };
  const server = await startMariadb(folder, { settings, memoryBytes: capped ? 160 * MIB : undefined });
  return { ...server, agentKeys: { user: server.connection.user, socket: server.connection.socketPath } };
}

async function loadOrders(session: Session, tables = ['orders']): Promise<string> {
  return loadImage(session, postgres, async (server) => {
    for (const table of tables) {
      await server.query(`
        CREATE TABLE ${table} (id int, placed int, amount int, note text);
        INSERT INTO ${table} SELECT id, placed, id % 1000, repeat(md5(id::text), 6) FROM (
          SELECT id, row_number() OVER (ORDER BY hashint4(id)) AS placed FROM generate_series(1, ${ordersIn(session)}) id
        ) numbered ORDER BY id;
        ALTER TABLE ${table} ADD PRIMARY KEY (id);
        CREATE INDEX ON ${table} (placed)`);
      await server.query(`VACUUM FREEZE ANALYZE ${table}`);
    }
  });
}

/** The sum of a range that starts at this share of the table. */
function report(session: Session, startShare = 0.5, table = 'orders'): string {
  const first = ordersIn(session) * startShare;
  return `SELECT sum(amount) FROM ${table} WHERE placed >= ${first} AND placed < ${first + rangeIn(session)}`;
}

/** Runs the work once for each of the named contenders, on a fresh copy of the image. */
function compare<Server extends Postgres | Mariadb>(
  session: Session,
  names: string[],
  options: Omit<StackOptions<Server>, 'readAhead' | 'withAgent'>,
  work: (stack: Stack<Server>) => Promise<Cost>,
): Promise<Record<string, Cost[]>> {
  const chosen = Object.fromEntries(Object.entries(CONTENDERS).filter(([name]) => names.includes(name)));
  const runs = mapValues(chosen, (contender) => () => onStack(session, { ...options, ...contender }, work));
  return inTurns(session, options.disk, runs);
}

function timeRow(measure: string, costs: Record<string, Cost[]>, best: string, atLeast?: number): Row {
  const comparisons = [
    { of: OFF, to: best, atLeast },
    ...(best === AGENT && ALONE in costs ? [{ of: ALONE, to: best }] : []),
  ];
  return { measure, unit: 's', samples: samplesOf(costs, (cost) => cost.seconds), comparisons };
}

/** `earlier` queries are not measured. */
function scanRange(
  session: Session,
  image: string,
  disk: DiskName,
  names: string[],
  earlier: string[] = [],
): Promise<Record<string, Cost[]>> {
  const options = { image, disk, start: postgres, cacheBytes: 64 * MIB, ramBytes: 32 * MIB };
  return compare(session, names, options, async ({ server, measure }) => {
    for (const query of earlier) await server.query(query);
    return measure(() => server.query(report(session)));
  });
}

/** The third run of a job that fetches rows from four times as many pages as the cache holds, in a fixed order. */
function repeatJob(session: Session, image: string, disk: DiskName): Promise<Record<string, Cost[]>> {
  const options = { image, disk, start: postgres, cacheBytes: 8 * MIB, ramBytes: 4 * MIB };
  const pages = (session.quick ? 1 : 4) * ((options.cacheBytes + options.ramBytes) / 8192);
  return compare(session, [OFF, ALONE], options, async ({ server, measure }) => {
    const [{ relpages }] = await server.query("SELECT relpages FROM pg_class WHERE relname = 'orders'");
    const random = new Random(1);
    const job = new Set<number>();
    while (job.size < pages) job.add(random.below(relpages));
    let order = [...job];
    const run = (): Promise<unknown> => {
      order = order.map((page) => (random.chance(0.05) ? random.below(relpages) : page));
      const sql = 'SELECT sum((SELECT amount FROM orders WHERE ctid = wanted)) FROM unnest($1::tid[]) wanted';
      return server.query(sql, [order.map((page) => `(${page},1)`)]);
    };
    await run();
    await run();
    return measure(run);
  });
}

export const indexRange: Benchmark = {
  name: 'ahead-range',
  summary: 'Read-ahead: a range of rows by a plain index scan in PostgreSQL, cold, on a modelled HDD',
  needs: NEEDS,
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const costs = await scanRange(session, await loadOrders(session), 'hdd', [OFF, ALONE, AGENT]);
    return [timeRow(`PostgreSQL, ${rangeIn(session)} rows by index, modelled HDD`, costs, AGENT, 2)];
  },
};

export const leafScan: Benchmark = {
  name: 'ahead-scan',
  summary: 'Read-ahead: a full scan of an InnoDB table that was loaded in random key order, cold, on a modelled HDD',
  needs: [...MARIADB_NEEDS, ...MOUNT_NEEDS],
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const rows = session.quick ? 40_000 : 400_000;
    const image = await loadImage(session, mariadb, (server) =>
      server.query(`CREATE TABLE orders (id bigint PRIMARY KEY, amount int, note char(192)) CHARSET latin1;
        INSERT INTO orders VALUES (0, 0, '');
        INSERT INTO orders SELECT conv(left(md5(seq), 15), 16, 10), seq % 1000, repeat(md5(seq), 6) FROM seq_1_to_${rows}`),
    );
    const options = { image, start: mariadb, disk: 'hdd', cacheBytes: 32 * MIB, ramBytes: 32 * MIB } as const;
    const costs = await compare(session, [OFF, ALONE, AGENT], options, ({ server, measure }) =>
      measure(() => server.query('SELECT sum(amount) FROM orders')),
    );
    return [timeRow(`MariaDB, a scan of ${rows} rows, modelled HDD`, costs, AGENT, 2)];
  },
};

export const repeatedJob: Benchmark = {
  name: 'ahead-job',
  summary: 'Read-ahead: the third run of a scattered job of four times the cache in PostgreSQL, without the agent',
  needs: NEEDS,
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const costs = await repeatJob(session, await loadOrders(session), 'hdd');
    return [timeRow('PostgreSQL, the third run of a job, modelled HDD', costs, ALONE, 1.5)];
  },
};

function cloudRows(measure: string, costs: Record<string, Cost[]>): Row[] {
  // Wasted reads must not count, so the query's reads are taken to be those that it needs without read-ahead.
  const share = (cost: Cost): number => costs[OFF][0].reads / cost.seconds / CLOUD_VOLUME.maxIops;
  const comparisons = [{ of: AGENT, atLeast: 0.8 }];
  return [
    timeRow(measure, costs, AGENT),
    { measure, unit: 'of the cap on IOPS', samples: samplesOf(costs, share), comparisons },
  ];
}

export const onCloud: Benchmark = {
  name: 'ahead-cloud',
  summary: 'Read-ahead: the same range and the same job on a modelled cloud volume',
  needs: NEEDS,
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const image = await loadOrders(session, ['orders', 'archive']);
    const title = `PostgreSQL, ${rangeIn(session)} rows by index, modelled cloud volume`;
    // The daemon has then compiled its code, and its cache is full of another table.
    const earlier = [1, 2, 3, 4, 5, 6].map((eighth) => report(session, eighth / 8, 'archive'));
    const first = await scanRange(session, image, 'cloud', [OFF, AGENT]);
    const later = await scanRange(session, image, 'cloud', [OFF, AGENT, INSTANT], earlier);
    const job = await repeatJob(session, image, 'cloud');
    return [
      ...cloudRows(`${title}, as the first query`, first),
      ...cloudRows(`${title}, after six on another table`, later),
      timeRow('PostgreSQL, the third run of a job, modelled cloud volume', job, ALONE, 2),
    ];
  },
};

export const mixedWork: Benchmark = {
  name: 'ahead-mixed',
  summary: "Read-ahead: the modelled HDD's time for OLTP mixed with reports in PostgreSQL, with the agent and without",
  needs: NEEDS,
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const [clients, transactions] = [4, Math.ceil(rangeIn(session) / 8)];
    const script = join(session.folder, 'orders.sql');
    writeFileSync(
      script,
      `\\set updated permute(random_zipfian(1, ${ordersIn(session) / 100}, 1.01), ${ordersIn(session) / 100}) * 100 + random(1, 100)
      \\set viewed random(1, ${ordersIn(session)})
      UPDATE orders SET amount = amount + 1 WHERE id = :updated;
      SELECT amount FROM orders WHERE id = :viewed;`,
    );
    const image = await loadOrders(session);
    const options = { image, start: postgres, disk: 'hdd', cacheBytes: 64 * MIB, ramBytes: 32 * MIB } as const;
    const run = (names: string[], reports: string[]): Promise<Record<string, Cost[]>> =>
      compare(session, names, options, ({ server, measure, drain }) =>
        measure(async () => {
          const flags = ['--no-vacuum', '--random-seed=1', `--client=${clients}`, `--transactions=${transactions}`];
          await Promise.all([
            server.tool('pgbench', [...flags, `--file=${script}`]),
            ...reports.map((sql) => server.query(sql)),
          ]);
          await server.query('CHECKPOINT');
          await drain();
        }),
      );
    const costs = await run([ALONE, AGENT], [report(session)]);
    costs['the transactions alone, with the agent'] = (await run([AGENT], []))[AGENT];
    return [
      {
        measure: `PostgreSQL, ${clients * transactions} transactions beside a report of ${rangeIn(session)} rows, and the drain`,
        unit: 'modelled HDD seconds',
        samples: samplesOf(costs, (cost) => cost.diskSeconds),
        comparisons: [{ of: AGENT, to: ALONE, atMost: 0.75 }],
      },
    ];
  },
};

function harmRows(title: string, costs: Record<string, Cost[]>): Row[] {
  const row = (unit: string, figure: (cost: Cost) => number, atMost: number): Row => ({
    measure: `${title}, and the drain`,
    unit,
    samples: samplesOf(costs, figure),
    comparisons: [{ of: AGENT, to: OFF, atMost }],
  });
  return [
    row('modelled HDD seconds', (cost) => cost.diskSeconds, 1.02),
    row("seconds of the daemon's processor time", (cost) => cost.cpuSeconds, 1.05),
  ];
}

export const plainOltp: Benchmark = {
  name: 'ahead-oltp',
  summary: 'Read-ahead: what it costs pgbench and sysbench, which have nothing to foresee',
  needs: [...NEEDS, ...MARIADB_NEEDS],
  rounds: 3,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const scale = session.quick ? 1 : 10;
    const sizes = { disk: 'hastened-hdd', cacheBytes: 32 * MIB, ramBytes: 4 * MIB } as const;
    const accounts = await loadImage(session, postgres, (server) =>
      server.tool('pgbench', ['--initialize', '--quiet', `--scale=${scale}`]),
    );
    const pgbenchUnder = (policy?: string): Promise<Record<string, Cost[]>> =>
      compare(session, [OFF, AGENT], { ...sizes, policy, image: accounts, start: postgres }, (stack) =>
        stack.measure(async () => {
          const flags = ['--no-vacuum', '--random-seed=1', '--client=4', `--transactions=${200 * scale}`];
          await stack.server.tool('pgbench', flags);
          await stack.drain();
        }),
      );
    const [pgbench, unwidened] = [await pgbenchUnder(), await pgbenchUnder('lru')];
    const test = ['oltp_read_write', `--table-size=${50_000 * scale}`, '--rand-type=pareto', '--rand-seed=1'];
    const sbtest = await loadImage(session, mariadb, (server) => server.sysbench([...test, 'prepare']));
    const sysbench = await compare(session, [OFF, AGENT], { ...sizes, image: sbtest, start: mariadb }, (stack) =>
      stack.measure(async () => {
        await stack.server.sysbench([...test, '--threads=4', `--events=${200 * scale}`, '--time=0', 'run']);
        await stack.drain();
      }),
    );
    return [
      ...harmRows('pgbench', pgbench),
      ...harmRows('pgbench under lru, which fetches nothing around a miss', unwidened),
      ...harmRows('sysbench', sysbench),
    ];
  },
};
