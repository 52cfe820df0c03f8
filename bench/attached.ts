import { join } from 'node:path';
import { formatSize, MIB } from '../src/base/units.js';
import { MARIADB_NEEDS } from '../test/support/mariadb.js';
import { MOUNT_NEEDS, mountImage, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { type Database, loadTemplate, mariadb, postgres, type StartDatabase } from './databases.js';
import { type Benchmark, inTurns, mapValues, type Row, type Session, US, within } from './harness/benchmark.js';
import { type Contenders, contest, cpuRow, rateRow, warmUp } from './harness/contest.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { type Job, RANDOM_READS, RANDOM_WRITES } from './harness/fio.js';
import { randomImage, sparseImage } from './harness/images.js';
import { EXPORT } from './harness/peers.js';

const PEER = 'a loop device on the SSD';
const LEAST_HIT_RATIO = 0.99;

const JOBS: [measure: string, job: Job, atLeast: number][] = [
  ['Reads, 8 KiB, depth 1', { ...RANDOM_READS, iodepth: 1 }, 0.8],
  ['Reads, 8 KiB, depth 32', RANDOM_READS, 0.45],
  ['Writes, 8 KiB, depth 32', RANDOM_WRITES, 0.45],
  ['8 KiB write + FLUSH, depth 1', { ...RANDOM_WRITES, iodepth: 1, fsync: 1 }, 0.7],
];

/** Runs `work`, and fails if the cache missed meanwhile, because the figure would then mislead. */
async function allCached<T>(daemon: BenchDaemon, work: () => Promise<T>): Promise<T> {
  const before = await daemon.status();
  const result = await work();
  const after = await daemon.status();
  const [hits, misses] = [after.read_hits - before.read_hits, after.read_misses - before.read_misses];
  if (hits < LEAST_HIT_RATIO * (hits + misses)) throw new Error(`${misses} reads missed, and ${hits} hit`);
  return result;
}

async function deviceRows(session: Session): Promise<Row[]> {
  const { folder, cleanup } = session;
  const dataBytes = (session.quick ? 64 : 512) * MIB;
  session.progress('warming the cache');
  const volumes = { [EXPORT]: await randomImage(join(folder, 'ours.img'), dataBytes) };
  const daemon = await (await startDaemon(session, { cacheBytes: 2 * dataBytes, ramBytes: 2 * MIB, volumes })).warm();
  const [node, ...attach] = daemon.command('attach', EXPORT);
  cleanup.add(() => runTool(node, daemon.command('detach', EXPORT).slice(1)));
  const ours = (await runTool(node, attach)).trim();
  const image = await randomImage(join(folder, 'peer.img'), dataBytes);
  const peer = (await runTool('losetup', ['--find', '--show', '--direct-io=on', image])).trim();
  cleanup.add(() => runTool('losetup', ['--detach', peer]));
  const contenders: Contenders = {
    [US]: { uri: ours, child: daemon.child, settle: () => daemon.drain(EXPORT) },
    [PEER]: { uri: peer },
  };
  const rows: Row[] = [];
  for (const [measure, job, atLeast] of JOBS) {
    await warmUp(session, job, { [US]: contenders[US] });
    const results = await allCached(daemon, () => contest(session, measure, job, contenders));
    rows.push(rateRow(`${measure}, on ${ours}`, results, [{ of: US, to: PEER, atLeast }]), cpuRow(measure, results));
  }
  return rows;
}

async function databaseRows(session: Session, title: string, startDatabase: StartDatabase): Promise<Row[]> {
  const { folder, cleanup } = session;
  // Room for the tables and the logs, and no more, since all of it is read into the cache.
  const volumeBytes = (session.quick ? 512 : 2048) * MIB;
  session.progress(`loading the data for ${title}`);
  const [image, copy] = ['ours.img', 'peer.img'].map((name) => join(folder, name));
  const dataBytes = await loadTemplate(session, startDatabase, await sparseImage(image, volumeBytes));
  // No holes, which the peer would have to fill as its log grows.
  await runTool('cp', ['--sparse=never', image, copy]);
  await runTool('sync', [image, copy]);

  session.progress('warming the cache');
  const options = { cacheBytes: 2 * volumeBytes, ramBytes: 4 * MIB, volumes: { [EXPORT]: image } };
  const daemon = await (await startDaemon(session, options)).warm();
  const startOn = async (mount: { folder: string; release(): Promise<void> }): Promise<Database> => {
    cleanup.add(mount.release);
    const database = await startDatabase(session, join(mount.folder, 'db'), true);
    cleanup.add(database.kill);
    await database.run(Math.ceil(2 * session.seconds), 'uniform');
    return database;
  };
  const databases = {
    [US]: await startOn(await mountVolume(daemon.socket, EXPORT, join(folder, 'ours'))),
    [PEER]: await startOn(await mountImage(copy, join(folder, 'peer'))),
  };
  const rows: Row[] = [];
  for (const clients of [1, 8]) {
    const contenders = mapValues(databases, (database) => async () => {
      const rate = await database.run(Math.ceil(2 * session.seconds), 'uniform', clients);
      // Otherwise the writes that one has put off would share the disk with the next.
      await runTool('sync', ['--file-system', join(folder, 'ours'), join(folder, 'peer')]);
      await daemon.drain(EXPORT);
      return rate;
    });
    rows.push({
      measure: `${title}, ${formatSize(dataBytes)}, all cached, write-back, ${clients} client${clients > 1 ? 's' : ''}`,
      unit: 'transactions/s',
      samples: await allCached(daemon, () => inTurns(session, `${title}, ${clients}`, contenders)),
      comparisons: [{ of: US, to: PEER, atLeast: 0.85 }],
    });
  }
  return rows;
}

export const attached: Benchmark = {
  name: 'attached',
  summary: 'fio on the attached device in write-back, against a loop device on the same SSD',
  needs: ['fio', ...MOUNT_NEEDS],
  rounds: 3,
  seconds: 2,
  run: deviceRows,
};

export const allCachedDatabases: Benchmark = {
  name: 'all-cached',
  summary:
    'pgbench and sysbench in write-back with all data cached, through FUSE, against a loop device on the same SSD',
  needs: ['fio', ...POSTGRES_NEEDS, ...MARIADB_NEEDS, ...MOUNT_NEEDS],
  rounds: 3,
  seconds: 2,
  async run(session: Session): Promise<Row[]> {
    return [
      ...(await within(session, (own) => databaseRows(own, 'pgbench', postgres))),
      ...(await within(session, (own) => databaseRows(own, 'sysbench oltp_read_write', mariadb))),
    ];
  },
};
