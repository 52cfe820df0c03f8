import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'smol-toml';
import { recordDisk } from '../src/advisor/disk-tracing/record-disk.js';
import type { Advice } from '../src/advisor/report/report.js';
import { packagePath } from '../src/base/files/package-path.js';
import { formatSize, GIB, MIB } from '../src/base/units.js';
import { startMariadb } from '../test/support/mariadb.js';
import { MOUNT_NEEDS, mountImage, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { type Benchmark, inTurns, type Row, type Session, within } from './harness/benchmark.js';
import { startChild } from './harness/child.js';
import { BenchDaemon } from './harness/daemon.js';
import { sparseImage } from './harness/images.js';
import { startModelledVolume } from './harness/modelled-volume.js';
import { EXPORT } from './harness/peers.js';

const CLI = packagePath('dist/cli.js');
const CLIENTS = 4;
/** It holds about a quarter of either database. */
const CURVE_CACHE_BYTES = 12 * MIB;
/** A hit ratio does not depend on the disk's speed, so the modelled one may run faster. */
const CURVE_DISK_SPEED = 10;
const PGBENCH_SCALE = '--scale=6';

/** Nine in ten transactions look an account up, and the tenth updates one. Low numbers are drawn more often. */
const PGBENCH_SCRIPT = `
\\set aid 1 + int((100000 * :scale - 1) * pow(random(0, 999999) / 1000000.0, 2))
\\if random(1, 10) = 1
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;
\\else
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
\\endif
`;
const SYSBENCH_TABLES = ['oltp_read_write', '--tables=2', '--table-size=180000'];
/** The same mix, in transactions of ten queries. */
const SYSBENCH_MIX = [
  ...['--rand-type=pareto', '--rand-pareto-h=0.35', '--point_selects=9', '--non_index_updates=1'],
  ...['--range_selects=off', '--index_updates=0', '--delete_inserts=0', `--threads=${CLIENTS}`, '--time=0'],
];

/** A server that does a fixed amount of work, since a faster disk would otherwise be given more. */
interface Server {
  load(): Promise<unknown>;
  run(queries: number, seed: number): Promise<unknown>;
  stop(): Promise<void>;
}

type StartServer = (session: Session, dataFolder: string, isLoading: boolean) => Promise<Server>;

const postgres: StartServer = async ({ folder }, dataFolder, isLoading) => {
  const settings = { shared_buffers: '4MB', autovacuum: 'off', fsync: isLoading ? 'off' : 'on' };
  const server = await startPostgres(dataFolder, { settings, memoryBytes: isLoading ? undefined : 48 * MIB });
  const script = join(folder, 'script.sql');
  writeFileSync(script, PGBENCH_SCRIPT);
  const flags = ['--no-vacuum', '--protocol=prepared', `--client=${CLIENTS}`, PGBENCH_SCALE, `--file=${script}`];
  return {
    load: () => server.tool('pgbench', ['--initialize', '--quiet', PGBENCH_SCALE]),
    run: (queries, seed) =>
      server.tool('pgbench', [...flags, `--random-seed=${seed}`, `--transactions=${Math.ceil(queries / CLIENTS)}`]),
    stop: server.stop,
  };
};

const mariadb: StartServer = async (_, dataFolder) => {
  const settings = {
    innodb_log_file_size: '32M',
    innodb_flush_method: 'O_DIRECT',
    innodb_buffer_pool_load_at_startup: 0,
  };
  const server = await startMariadb(dataFolder, { settings });
  return {
    load: () => server.sysbench([...SYSBENCH_TABLES, '--threads=2', 'prepare']),
    run: (queries, seed) =>
      server.sysbench([...SYSBENCH_TABLES, ...SYSBENCH_MIX, `--rand-seed=${seed}`, `--events=${queries / 10}`, 'run']),
    stop: server.stop,
  };
};

function loadTemplate(outer: Session, startServer: StartServer, image: string): Promise<unknown> {
  return within(outer, async (session) => {
    session.progress('loading the data');
    const mount = await mountImage(await sparseImage(image, GIB), join(session.folder, 'mount'), { format: 'ext4' });
    session.cleanup.add(mount.release);
    const server = await startServer(session, join(mount.folder, 'db'), true);
    session.cleanup.add(server.stop);
    return server.load();
  });
}

/** A copy of the template on a modelled HDD, mounted through a cold daemon that has these sections. */
async function mountThroughDaemon(session: Session, template: string, toml: string, speed = 1) {
  const disk = await startModelledVolume(session, template, speed);
  const daemon = new BenchDaemon(session, { cacheBytes: 0, ramBytes: 0, volumes: { [EXPORT]: disk.uri } });
  const folder = join(session.folder, 'mount');
  const dataFolder = join(folder, 'db');
  const configure = (sections: string): void =>
    daemon.configure({
      ...parse(sections.replace('/path/to/ssd', daemon.cachePath)),
      database: [{ data_dir: dataFolder, volumes: { [EXPORT]: folder } }],
    });
  configure(toml);
  await (await daemon.init()).start();
  const mount = await mountVolume(daemon.socket, EXPORT, folder);
  session.cleanup.add(mount.release);
  return { disk, daemon, folder, dataFolder, configure };
}

function cacheSection(sizeBytes: number, mode: string): string {
  return `[cache]\npath = "/path/to/ssd"\nsize = "${sizeBytes}B"\nmode = "${mode}"\n`;
}

/** From the server's start until it has stopped and its filesystem is synced. */
async function runWorkload(outer: Session, startServer: StartServer, dataFolder: string): Promise<void> {
  await within(outer, async (session) => {
    const server = await startServer(session, dataFolder, false);
    session.cleanup.add(server.stop);
    await server.run(session.quick ? 2000 : 24_000, 1);
  });
  await runTool('sync', ['--file-system', dataFolder]);
}

async function whileTracing<T>(session: Session, folder: string, trace: string, work: () => Promise<T>): Promise<T> {
  const finished = new AbortController();
  let recording: Promise<unknown> | undefined;
  await new Promise((onProgress, reject) => {
    recording = recordDisk(folder, trace, { signal: finished.signal, onProgress, onWarning: session.progress });
    recording.catch(reject);
  });
  try {
    return await work();
  } finally {
    finished.abort();
    await recording;
  }
}

/** A daemon that passes everything through only makes a block device of the modelled disk. Returns its busy seconds. */
function traceBareDisk(outer: Session, startServer: StartServer, template: string, trace: string): Promise<number> {
  return within(outer, async (session) => {
    session.progress('tracing the bare disk');
    const { disk, folder, dataFolder } = await mountThroughDaemon(
      session,
      template,
      cacheSection(4 * MIB, 'pass-through'),
    );
    return whileTracing(session, folder, trace, async () => {
      const beforeSeconds = await disk.busySeconds();
      await runWorkload(session, startServer, dataFolder);
      return (await disk.busySeconds()) - beforeSeconds;
    });
  });
}

function runAsAdvised(outer: Session, startServer: StartServer, template: string, toml: string) {
  return within(outer, async (session) => {
    const { disk, daemon, dataFolder } = await mountThroughDaemon(session, template, toml);
    const agent = await startChild(session.cleanup, daemon.command('agent'));
    const beforeSeconds = await disk.busySeconds();
    await runWorkload(session, startServer, dataFolder);
    agent.expectRunning();
    const status = await daemon.status();
    const drainStartMs = performance.now();
    await daemon.drain(EXPORT);
    const drainSeconds = (performance.now() - drainStartMs) / 1000;
    return { status, drainSeconds, diskSeconds: (await disk.busySeconds()) - beforeSeconds };
  });
}

function closeTo(measure: string, unit: string, predicted: number, measured: number, share: number): Row {
  const ratio = { of: 'predicted', to: 'measured' };
  const comparisons = [
    { ...ratio, atLeast: 1 - share },
    { ...ratio, atMost: 1 + share },
  ];
  return { measure, unit, samples: { predicted: [predicted], measured: [measured] }, comparisons };
}

async function compareAdvice(session: Session, name: string, startServer: StartServer): Promise<Row[]> {
  const [template, trace] = [join(session.folder, 'template.img'), join(session.folder, 'disk.trace')];
  await loadTemplate(session, startServer, template);
  const bareSeconds = await traceBareDisk(session, startServer, template, trace);
  const rows: Row[] = [];
  for (const mode of ['write-through', 'write-back']) {
    const advice: Advice = JSON.parse(
      await runTool(process.execPath, [CLI, 'advise', trace, '--json', `--mode=${mode}`]),
    );
    const { recommended, uncached, toml, growth } = advice;
    session.progress(
      `the disk was busy for ${advice.disk?.busy_seconds.toFixed(1)} s in the trace, and ${bareSeconds.toFixed(1)} s by its model`,
    );
    if (growth.too_short && !session.quick) throw new Error(advice.warnings[0]);
    session.progress(`following the advice:\n${toml}`);
    const { status, drainSeconds, diskSeconds } = await runAsAdvised(session, startServer, template, toml);
    const advised = `${name}, ${mode} with the advised ${formatSize(recommended.cache_bytes)}`;
    if (rows.length === 0)
      rows.push(closeTo(`${name}, the bare disk`, 'HDD seconds', uncached.hdd_seconds, bareSeconds, 0.15));
    rows.push(closeTo(advised, 'HDD seconds', recommended.hdd_seconds, diskSeconds, 0.15));
    const uncachedSeconds = (status.benefit?.uncached_disk_ms ?? 0) / 1000;
    session.progress(
      `${diskSeconds.toFixed(1)} HDD seconds, where ${recommended.hdd_seconds.toFixed(1)} were predicted`,
    );
    rows.push({
      measure: `${name}, ${mode}: the bare disk as status estimates it`,
      unit: 'HDD seconds',
      samples: { predicted: [uncachedSeconds], measured: [bareSeconds] },
      comparisons: [{ of: 'predicted', to: 'measured' }],
    });
    if (mode !== 'write-back') continue;
    const drained = `${name}, an idle drain of ${formatSize(status.dirty_blocks * status.block_bytes)}`;
    rows.push(closeTo(drained, 's', (status.drain_estimate_ms ?? 0) / 1000, drainSeconds, 0.25));
  }
  return rows;
}

/** Reads the live curve at one size, and then resizes the cache under the running server to each size on it. */
async function compareCurve(session: Session, name: string, startServer: StartServer): Promise<Row[]> {
  const template = join(session.folder, 'template.img');
  await loadTemplate(session, startServer, template);
  const sections = (scale: number): string =>
    `${cacheSection(scale * CURVE_CACHE_BYTES, 'write-back')}[memory]\nsize = "1MiB"\n`;
  const { daemon, dataFolder, configure } = await mountThroughDaemon(session, template, sections(1), CURVE_DISK_SPEED);
  await startChild(session.cleanup, daemon.command('agent'));
  const server = await startServer(session, dataFolder, false);
  session.cleanup.add(server.stop);
  const queries = session.quick ? 2000 : 4000;
  let seed = 0;
  const hitPercent = async (warmingQueries: number): Promise<number> => {
    await server.run(warmingQueries, ++seed);
    const before = await daemon.status();
    await server.run(queries, ++seed);
    const { read_hits, read_misses } = await daemon.status();
    return (100 * (read_hits - before.read_hits)) / (read_hits + read_misses - before.read_hits - before.read_misses);
  };
  const presentPercent = await hitPercent(3 * queries);
  const sizes = (await daemon.status()).benefit?.sizes;
  if (!sizes) throw new Error('the daemon has no curve yet');
  session.progress(`${presentPercent.toFixed(1)}% hits, and the curve ${JSON.stringify(sizes)}`);
  const rows: Row[] = [];
  for (const { scale, read_hit_ratio } of sizes.filter((size) => size.scale !== 1)) {
    configure(sections(scale));
    const [node, ...reload] = daemon.command('reload');
    await runTool(node, reload);
    const [predicted, measured] = [100 * read_hit_ratio, await hitPercent(1.5 * queries)];
    session.progress(`${measured.toFixed(1)}% hits with ${scale} times the SSD`);
    rows.push({
      measure: `${name}, resized from ${formatSize(CURVE_CACHE_BYTES)} to ${formatSize(scale * CURVE_CACHE_BYTES)}`,
      unit: 'points of hit ratio',
      samples: {
        before: [presentPercent],
        predicted: [predicted],
        measured: [measured],
        error: [Math.abs(predicted - measured)],
      },
      comparisons: [{ of: 'error', atMost: 3 }],
    });
  }
  return rows;
}

/** The same work on the bare disk, in turns with and without a recording of it. */
async function compareTracing(session: Session, name: string, startServer: StartServer): Promise<Row[]> {
  const template = join(session.folder, 'template.img');
  await loadTemplate(session, startServer, template);
  const { folder, dataFolder } = await mountThroughDaemon(session, template, cacheSection(4 * MIB, 'pass-through'));
  const server = await startServer(session, dataFolder, false);
  session.cleanup.add(server.stop);
  const queries = session.quick ? 200 : 1500;
  let seed = 0;
  const rate = async (): Promise<number> => {
    const startMs = performance.now();
    await server.run(queries, ++seed);
    return (1000 * queries) / (performance.now() - startMs);
  };
  await server.run(2 * queries, ++seed);
  const samples = await inTurns(session, name, {
    untraced: rate,
    traced: () => whileTracing(session, folder, join(session.folder, `${seed}.trace`), rate),
  });
  const comparisons = [{ of: 'traced', to: 'untraced', atLeast: 0.98 }];
  return [{ measure: `${name} on a bare modelled HDD`, unit: 'queries/s', samples, comparisons }];
}

const DATABASES = [
  { name: 'PostgreSQL', prefix: 'pg', startServer: postgres, needs: POSTGRES_NEEDS },
  { name: 'MariaDB', prefix: 'mysql', startServer: mariadb, needs: ['mariadbd', 'sysbench', 'setpriv'] },
];

export const predictions = DATABASES.flatMap(({ name, prefix, startServer, needs }): Benchmark[] => {
  const common = { needs: [...needs, ...MOUNT_NEEDS], rounds: 1, seconds: 1, long: true };
  return [
    {
      ...common,
      name: `${prefix}-advice`,
      summary: `what advise predicts from ${name} on a bare modelled HDD, against a run with the advice applied`,
      run: (session) => compareAdvice(session, name, startServer),
    },
    {
      ...common,
      name: `${prefix}-resize`,
      summary: `the hit ratios that status predicts for ${name} at other sizes of SSD, against real resizes`,
      run: (session) => compareCurve(session, name, startServer),
    },
    {
      ...common,
      name: `${prefix}-traced`,
      summary: `how much a recording with --device slows ${name}`,
      rounds: 5,
      run: (session) => compareTracing(session, name, startServer),
    },
  ];
});
