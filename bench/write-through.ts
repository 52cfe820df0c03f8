import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { formatSize, MIB } from '../src/base/units.js';
import { MARIADB_NEEDS } from '../test/support/mariadb.js';
import { MOUNT_NEEDS, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { loadTemplate, mariadb, postgres, type StartDatabase, VOLUME_BYTES } from './databases.js';
import { type Benchmark, inTurns, mapValues, type Row, type Session, US, within } from './harness/benchmark.js';
import { startChild } from './harness/child.js';
import { against, type Contender, contest, cpuRow, forEachBuild, timeRow, warmUp } from './harness/contest.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { type FioResult, fio, type Job, nbdUri } from './harness/fio.js';
import { randomImage, sparseImage } from './harness/images.js';
import { EXPORT, type ModelledHdd, startModelledHdd } from './harness/peers.js';

const [EPHEMERAL, PEER, BARE] = [`${US}, ephemeral`, 'qemu-nbd', 'bare volume'];
const CACHED_BYTES = 64 * MIB;
const RAM_TIER_BYTES = 4 * MIB;
const MOST_WARMING_SPELLS = 12;
const WARM_HIT_RATIO = 0.98;

const COMMIT: Job = {
  bs: '8k',
  iodepth: 1,
  fsync: 1,
  size: CACHED_BYTES,
  buffer_compress_percentage: 50,
  refill_buffers: 1,
};

interface Trial {
  readonly name: string;
  readonly job: Job;
  /** The target, as a share of qemu-nbd's time. */
  readonly atMost: number;
}

const LOG_COMMITS: Trial = {
  name: 'Write + FLUSH over cached pages, as a log',
  job: { ...COMMIT, rw: 'write' },
  atMost: 1.1,
};
export const RANDOM_COMMITS: Trial = {
  name: 'Write + FLUSH over cached pages, at random',
  job: { ...COMMIT, rw: 'randwrite' },
  atMost: 1.2,
};
/** It must come last, as it displaces the cached pages. */
export const READ_MISSES: Trial = {
  name: 'A read miss',
  job: { rw: 'randread', bs: '8k', iodepth: 1, offset: 2 * CACHED_BYTES },
  atMost: 1.15,
};

function cacheOf(session: Session, uri: string, cacheBytes: number, cache = {}, build?: string): Promise<BenchDaemon> {
  const options = { build, cacheBytes, ramBytes: RAM_TIER_BYTES, volumes: { [EXPORT]: uri } };
  return startDaemon(session, { ...options, cache: { mode: 'write-through', ...cache } });
}

async function warmed(session: Session, uri: string, cache: object, build?: string): Promise<Contender> {
  const daemon = await cacheOf(session, uri, 2 * CACHED_BYTES, cache, build);
  // Written, so that every page is cached whatever the policy thinks of it.
  await fio(daemon.uri, { ...COMMIT, rw: 'randwrite', fsync: 0, iodepth: 16, end_fsync: 1 });
  const run = (job: Job): Promise<FioResult> =>
    job.rw === READ_MISSES.job.rw ? daemon.measureHits('read_misses', job) : fio(daemon.uri, job);
  return { uri: daemon.uri, child: daemon.child, run };
}

async function proxied({ folder, cleanup }: Session, uri: string): Promise<Contender> {
  const [socket, ready] = [join(folder, 'qemu.sock'), join(folder, 'qemu.pid')];
  const flags = ['--format=raw', '--persistent', `--export-name=${EXPORT}`, '-k', socket, `--pid-file=${ready}`];
  return { uri: nbdUri(socket, EXPORT), child: await startChild(cleanup, ['qemu-nbd', ...flags, uri], ready) };
}

export async function writeThroughRows(session: Session, trials: Trial[], withEphemeral = false): Promise<Row[]> {
  const volumes: ModelledHdd[] = [];
  const startVolume = async (): Promise<string> => {
    const folder = mkdtempSync(join(session.folder, 'volume-'));
    const image = await randomImage(join(folder, 'data.img'), 2 * CACHED_BYTES);
    volumes.push(await startModelledHdd({ ...session, folder }, image, 'endless-cloud'));
    return volumes.at(-1).uri;
  };
  const ours = await forEachBuild(session, async (build) => warmed(session, await startVolume(), {}, build));
  if (withEphemeral) ours[EPHEMERAL] = await warmed(session, await startVolume(), { ephemeral: true });
  const shared = await startVolume();
  const servers = { ...ours, [PEER]: await proxied(session, shared) };
  const rows: Row[] = [];
  for (const { name, job, atMost } of trials) {
    // A millisecond a request would take minutes to warm up the daemons' code, and that of the modelled volume.
    for (const volume of volumes) volume.setDelays(false);
    await warmUp(session, job, servers);
    for (const volume of volumes) volume.setDelays(true);
    const results = await contest(session, name, job, { ...servers, [BARE]: { uri: shared } });
    const measure = `${name}: 8 KiB at depth 1, write-through, on a modelled cloud volume`;
    rows.push(timeRow(measure, results, against(results, PEER, { atMost })), cpuRow(name, results));
  }
  return rows;
}

export const writeThrough: Benchmark = {
  name: 'write-through',
  summary: 'What write-through adds to a commit and to a miss on a modelled cloud volume, against qemu-nbd',
  needs: ['fio', 'qemu-nbd'],
  rounds: 3,
  seconds: 3,
  run: (session) => writeThroughRows(session, [LOG_COMMITS, RANDOM_COMMITS, READ_MISSES], true),
};

/** Transactions per second on a fresh copy of the template, behind a cache of `cacheBytes` if that is not zero. */
function measure(outer: Session, startDatabase: StartDatabase, template: string, cacheBytes: number): Promise<number> {
  return within(outer, async (session) => {
    const { cleanup, folder } = session;
    const image = join(folder, 'data.img');
    await runTool('cp', ['--sparse=auto', template, image]);
    await runTool('sync', [image]);
    const volume = await startModelledHdd(session, image, 'cloud');
    const daemon = cacheBytes > 0 ? await cacheOf(session, volume.uri, cacheBytes) : undefined;
    const mount = await mountVolume((daemon ?? volume).socket, EXPORT, join(folder, 'mount'));
    cleanup.add(mount.release);
    const database = await startDatabase(session, join(mount.folder, 'db'), true);
    cleanup.add(database.kill);
    const spell = (): Promise<number> => database.run(Math.ceil(session.seconds / 3), 'read-mostly');
    for (let spells = 0; daemon && spells < MOST_WARMING_SPELLS; spells++) {
      const before = await daemon.status();
      await spell();
      const after = await daemon.status();
      const [hits, misses] = [after.read_hits - before.read_hits, after.read_misses - before.read_misses];
      session.progress(`${hits} hits and ${misses} misses`);
      if (hits >= WARM_HIT_RATIO * (hits + misses)) break;
    }
    volume.setDelays(true);
    cleanup.add(() => volume.setDelays(false));
    await spell();
    return database.run(Math.ceil(session.seconds), 'read-mostly');
  });
}

function readMostly(name: string, title: string, needs: string[], startDatabase: StartDatabase): Benchmark {
  return {
    name,
    summary: `Read-mostly ${title} on a modelled cloud volume: bare, and in write-through with all of it cached`,
    needs: [...needs, ...MOUNT_NEEDS],
    rounds: 1,
    seconds: 15,
    async run(session: Session): Promise<Row[]> {
      session.progress('loading the data');
      const template = await sparseImage(join(session.folder, 'template.img'), VOLUME_BYTES);
      const dataBytes = await loadTemplate(session, startDatabase, template);
      const sizes = { [BARE]: 0, [US]: 2 * Math.ceil(dataBytes / MIB) * MIB };
      const contenders = mapValues(sizes, (bytes) => () => measure(session, startDatabase, template, bytes));
      return [
        {
          measure: `Read-mostly ${title}, ${formatSize(dataBytes)} on a modelled cloud volume, write-through`,
          unit: 'transactions/s',
          samples: await inTurns(session, name, contenders),
          comparisons: [{ of: US, to: BARE, atLeast: 3 }],
        },
      ];
    },
  };
}

export const cloudPgbench = readMostly('cloud-pgbench', 'pgbench', POSTGRES_NEEDS, postgres);
export const cloudSysbench = readMostly('cloud-sysbench', 'sysbench', MARIADB_NEEDS, mariadb);
