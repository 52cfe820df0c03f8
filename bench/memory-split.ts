import { join } from 'node:path';
import { formatSize, MIB } from '../src/base/units.js';
import { MARIADB_NEEDS, startMariadb } from '../test/support/mariadb.js';
import { MOUNT_NEEDS, mountImage, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { type Benchmark, inTurns, type Row, type Session, samplesOf, within } from './harness/benchmark.js';
import { startDaemon } from './harness/daemon.js';
import { sparseImage } from './harness/images.js';
import { EXPORT, startModelledHdd } from './harness/peers.js';

const VOLUME_BYTES = 2048 * MIB;
const CACHE_BYTES = 48 * MIB;
const LEAST_TIER_BYTES = 4 * MIB;
/** The memory that goes one way or the other. */
const SPARE_MIB = 32;
const [DATABASE, TIER] = ['in the database', 'in the RAM tier'];

interface Server {
  sysbench(args: string[]): Promise<string>;
  stop(): Promise<void>;
  kill(): Promise<void>;
}

/** Without `extraMib`, its memory has no limit. */
type StartServer = (dataFolder: string, extraMib?: number) => Promise<Server>;

/** A quarter of what it is given goes to its buffers, as its manual advises, and the rest to the page cache. */
const postgres: StartServer = async (dataFolder, extraMib) => {
  const settings = { shared_buffers: `${8 + (extraMib ?? 0) / 4}MB`, max_wal_size: '128MB' };
  const memoryBytes = extraMib === undefined ? undefined : (64 + extraMib) * MIB;
  const server = await startPostgres(dataFolder, { settings, memoryBytes });
  const login = [`--pgsql-host=${server.connection.host}`, '--pgsql-user=postgres', '--pgsql-db=postgres'];
  return { ...server, sysbench: (args) => runTool('sysbench', ['--db-driver=pgsql', ...login, ...args]) };
};

const mariadb: StartServer = (dataFolder, extraMib = 0) =>
  startMariadb(dataFolder, {
    settings: {
      innodb_buffer_pool_size: `${16 + extraMib}M`,
      innodb_log_file_size: '64M',
      innodb_flush_method: 'O_DIRECT',
      innodb_buffer_pool_load_at_startup: 0,
    },
  });

function workload({ quick }: Session): string[] {
  return ['oltp_read_write', '--tables=2', `--table-size=${quick ? 40_000 : 400_000}`, '--rand-type=pareto'];
}

interface Figures {
  readonly volumeReads: number;
  readonly daemonReads: number;
  readonly perSecond: number;
}

async function measure(session: Session, start: StartServer, template: string, inTier: boolean): Promise<Figures> {
  const { folder, cleanup, quick, seconds } = session;
  const image = join(folder, 'data.img');
  await runTool('cp', ['--sparse=auto', template, image]);
  const hdd = await startModelledHdd(session, image);
  const ramBytes = LEAST_TIER_BYTES + (inTier ? SPARE_MIB * MIB : 0);
  const volumes = { [EXPORT]: hdd.uri };
  const daemon = await startDaemon(session, { cacheBytes: CACHE_BYTES, ramBytes, volumes, volume: { profile: 'hdd' } });
  const mount = await mountVolume(daemon.socket, EXPORT, join(folder, 'mount'));
  cleanup.add(mount.release);
  const server = await start(join(mount.folder, 'db'), inTier ? 0 : SPARE_MIB);
  cleanup.add(server.kill);
  const run = (seed: number, ...limits: string[]): Promise<string> =>
    server.sysbench([...workload(session), '--threads=4', `--rand-seed=${seed}`, ...limits, 'run']);

  // Counts are taken without the disk's delays and over fixed work, so that a busy machine does not change them.
  const transactions = quick ? 100 : 1500;
  await run(1, `--events=${transactions}`, '--time=0');
  const before = await daemon.status();
  await run(2, `--events=${transactions}`, '--time=0');
  const after = await daemon.status();
  hdd.setDelays(true);
  cleanup.add(() => hdd.setDelays(false));
  const timed = await run(3, `--time=${Math.ceil(seconds)}`);
  return {
    volumeReads: (after.volumes[0].device.reads - before.volumes[0].device.reads) / transactions,
    daemonReads: (after.read_hits + after.read_misses - before.read_hits - before.read_misses) / transactions,
    perSecond: Number(/transactions:\s+\d+\s+\(([\d.]+)/.exec(timed)[1]),
  };
}

function splitBenchmark(name: string, title: string, needs: string[], start: StartServer): Benchmark {
  return {
    name,
    summary: `${title} on a modelled HDD: spare memory given to the database, or to the RAM tier`,
    needs: [...needs, ...MOUNT_NEEDS, 'sysbench'],
    rounds: 1,
    seconds: 15,
    async run(session: Session): Promise<Row[]> {
      session.progress('loading the data');
      const template = await sparseImage(join(session.folder, 'template.img'), VOLUME_BYTES);
      await within(session, async ({ folder, cleanup }) => {
        const mount = await mountImage(template, join(folder, 'mount'), { format: 'ext4' });
        cleanup.add(mount.release);
        const server = await start(join(mount.folder, 'db'));
        cleanup.add(server.stop);
        await server.sysbench([...workload(session), '--threads=2', 'prepare']);
      });
      const contender = (inTier: boolean) => () => within(session, (inner) => measure(inner, start, template, inTier));
      const results = await inTurns(session, name, { [DATABASE]: contender(false), [TIER]: contender(true) });
      const row = (unit: string, figure: keyof Figures): Row => ({
        measure: `${title}, ${formatSize(CACHE_BYTES)} of SSD and ${SPARE_MIB} MiB of spare memory`,
        unit,
        samples: samplesOf(results, (figures) => figures[figure]),
        comparisons: [{ of: TIER, to: DATABASE }],
      });
      return [
        row('reads of the HDD a transaction', 'volumeReads'),
        row('reads of the daemon a transaction', 'daemonReads'),
        row('transactions/s', 'perSecond'),
      ];
    },
  };
}

export const postgresSplit = splitBenchmark('pg-split', 'PostgreSQL', POSTGRES_NEEDS, postgres);
export const mariadbSplit = splitBenchmark('mysql-split', 'MariaDB', MARIADB_NEEDS, mariadb);
