import { join } from 'node:path';
import type { Advice } from '../src/advisor/report/report.js';
import { GIB, MIB } from '../src/base/units.js';
import { DEFAULT_SSD_POLICY } from '../src/policies/registry.js';
import { MOUNT_NEEDS, mountImage, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { startAgent } from './databases.js';
import { type Benchmark, inTurns, type Row, type Session, within } from './harness/benchmark.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { sparseImage } from './harness/images.js';
import { startModelledVolume, startRecording } from './harness/modelled-volume.js';
import { EXPORT } from './harness/peers.js';

const CACHE_BYTES = 4 * MIB;
const SETTINGS = { shared_buffers: '1MB', autovacuum: 'off' };
const LOAD = `
SELECT setseed(0.5);
CREATE TABLE orders AS
  SELECT id, (random() * 30000)::int AS customer, repeat(md5(id::text), 6) AS note FROM generate_series(1, 300000) id;
CREATE INDEX orders_customer ON orders (customer)`;
/** About 2,500 rows, on four times as many pages as the cache holds. */
const REPORT = `
SET enable_bitmapscan = off;
SET enable_seqscan = off;
SELECT sum(length(note)) FROM orders WHERE customer BETWEEN 1000 AND 1249`;

function loadTemplate(outer: Session, image: string): Promise<void> {
  return within(outer, async ({ folder, cleanup }) => {
    const mount = await mountImage(await sparseImage(image, GIB), join(folder, 'template'), { format: 'ext4' });
    cleanup.add(mount.release);
    const server = await startPostgres(join(mount.folder, 'db'), { settings: { fsync: 'off' } });
    cleanup.add(server.stop);
    await server.query(LOAD);
    await server.query('VACUUM (FREEZE, ANALYZE) orders');
  });
}

interface Stack {
  readonly daemon: BenchDaemon;
  query(sql: string): Promise<unknown>;
  /** The disk's time for two reports, and the drain. */
  twoReports(): Promise<number>;
  secondsOf(work: () => Promise<unknown>): Promise<number>;
}

async function startStack(session: Session, template: string, policy: string): Promise<Stack> {
  const { folder, cleanup } = session;
  const disk = await startModelledVolume(session, template);
  const daemon = await startDaemon(session, {
    cacheBytes: CACHE_BYTES,
    ramBytes: 2 * MIB,
    volumes: { [EXPORT]: disk.uri },
    cache: { policy },
  });
  const mount = await mountVolume(daemon.socket, EXPORT, join(folder, 'mount'));
  cleanup.add(mount.release);
  const server = await startPostgres(join(mount.folder, 'db'), { settings: SETTINGS });
  cleanup.add(server.stop);
  const { user, host } = server.connection;
  await startAgent(cleanup, daemon, mount.folder, { user, socket: host });

  const secondsOf = async (work: () => Promise<unknown>): Promise<number> => {
    const before = await disk.busySeconds();
    await work();
    await daemon.drain(EXPORT);
    return (await disk.busySeconds()) - before;
  };
  const twoReports = async (): Promise<void> => {
    const [{ path }] = await server.query("SELECT pg_relation_filepath('orders') AS path");
    for (let report = 0; report < 2; report++) {
      // As after a day's other work, the kernel has forgotten the table.
      await runTool('dd', [`if=${join(server.dataFolder, path)}`, 'iflag=nocache', 'count=0']);
      await server.query(REPORT);
    }
  };
  return { daemon, query: server.query, twoReports: () => secondsOf(twoReports), secondsOf };
}

async function recordAndAdvise(session: Session, template: string): Promise<{ advice: Advice; recorded: number }> {
  const { daemon, twoReports } = await startStack(session, template, DEFAULT_SSD_POLICY);
  const trace = join(session.folder, 'report.trace');
  const stopRecording = await startRecording(daemon.stateDir, trace);
  await twoReports();
  const recorded = await twoReports();
  await stopRecording();
  const [node, ...advise] = daemon.command('advise', trace, '--json', `--budget=${CACHE_BYTES}B`);
  return { advice: JSON.parse(await runTool(node, advise)), recorded };
}

type Seconds = Record<'recorded' | 'before' | 'after' | 'predicted' | 'rewrite' | 'leastRewrite', number>;

/** The prediction is for the advised policy, so that is put in place first. */
async function adviseAndCluster(session: Session, template: string): Promise<Seconds> {
  const { advice, recorded } = await within(session, (turn) => recordAndAdvise(turn, template));
  const { layout, recommended } = advice;
  const [table] = layout.tables;
  if (!table?.name?.endsWith('.orders')) throw new Error(`advise did not name the table: ${JSON.stringify(layout)}`);
  session.progress(`advise names ${table.name}, and the policy ${recommended.policy}`);
  const { query, twoReports, secondsOf } = await startStack(session, template, recommended.policy);
  await twoReports();
  const before = await twoReports();
  const rewrite = await secondsOf(async () => {
    await query('CLUSTER orders USING orders_customer');
    await query('CHECKPOINT');
  });
  const after = await twoReports();
  return {
    recorded,
    before,
    after,
    predicted: table.saved_hdd_seconds,
    rewrite,
    leastRewrite: table.rewrite_hdd_seconds,
  };
}

async function run(session: Session): Promise<Row[]> {
  const template = join(session.folder, 'template.img');
  session.progress('loading the data');
  await loadTemplate(session, template);
  const { report: rounds } = await inTurns(session, 'cluster', {
    report: () => within(session, (turn) => adviseAndCluster(turn, template)),
  });
  const all = (field: keyof Seconds): number[] => rounds.map((round) => round[field]);
  return [
    {
      measure: 'Two runs of a PostgreSQL report by an index, on a modelled HDD',
      unit: 'HDD seconds',
      samples: {
        'as recorded': all('recorded'),
        'with the advised policy': all('before'),
        'after CLUSTER': all('after'),
        saved: rounds.map(({ before, after }) => before - after),
        'predicted saving': all('predicted'),
      },
      comparisons: [
        { of: 'predicted saving', to: 'saved', atLeast: 0.8 },
        { of: 'predicted saving', to: 'saved', atMost: 1.2 },
      ],
    },
    {
      measure: 'The CLUSTER itself',
      unit: 'HDD seconds',
      samples: { measured: all('rewrite'), 'predicted, at least': all('leastRewrite') },
    },
  ];
}

export const cluster: Benchmark = {
  name: 'cluster',
  summary: 'the saving that advise predicts from reordering a PostgreSQL table, against what CLUSTER gives',
  needs: [...POSTGRES_NEEDS, ...MOUNT_NEEDS],
  rounds: 3,
  seconds: 1,
  long: true,
  run,
};
