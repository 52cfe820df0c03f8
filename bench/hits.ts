import { join } from 'node:path';
import { packagePath } from '../src/base/files/package-path.js';
import { MIB } from '../src/base/units.js';
import { runTool } from '../test/support/run.js';
import { type Benchmark, mapValues, type Row, type Session, samplesOf, US, within } from './harness/benchmark.js';
import {
  against,
  type Contenders,
  contest,
  cpuRow,
  fastestOf,
  forEachBuild,
  RAW,
  type Results,
  rateRow,
  timeRow,
  warmUp,
  wearRow,
} from './harness/contest.js';
import { type BenchDaemon, type DaemonOptions, startDaemon } from './harness/daemon.js';
import { type FioResult, fio, type Job, RANDOM_READS, RANDOM_WRITES } from './harness/fio.js';
import { randomImage } from './harness/images.js';
import { EXPORT, startNbdkitCache, startQemuNbd } from './harness/peers.js';

const AIO_MODES = ['native', 'threads', 'io_uring'];
const COMMITS: Job = { ...RANDOM_WRITES, iodepth: 1, fsync: 1 };
const STATE_DELAY_MS = 5;

type Daemons = Record<string, BenchDaemon>;

/** Warm daemons in write-back mode, qemu-nbd in each of its I/O modes, and the file that it serves. */
interface Field {
  readonly daemons: Daemons;
  readonly peers: Contenders;
  readonly image: string;
}

let images = 0;

function dataBytesOf(session: Session): number {
  return (session.quick ? 64 : 512) * MIB;
}

function newImage(session: Session): Promise<string> {
  return randomImage(join(session.folder, `volume-${images++}.img`), dataBytesOf(session));
}

function warmDaemons(session: Session, options: Partial<DaemonOptions> = {}, nameSuffix = ''): Promise<Daemons> {
  const start = async (build: string | undefined): Promise<BenchDaemon> => {
    session.progress('warming a cache');
    const volumes = { [EXPORT]: await newImage(session) };
    const usual = { build, cacheBytes: 2 * dataBytesOf(session), ramBytes: 2 * MIB, volumes };
    return (await startDaemon(session, { ...usual, ...options })).warm();
  };
  return forEachBuild(session, start, nameSuffix);
}

export async function startField(session: Session): Promise<Field> {
  const image = await newImage(session);
  const peers: Contenders = {};
  for (const aio of AIO_MODES) {
    try {
      peers[`qemu-nbd --aio=${aio}`] = await startQemuNbd(session, image, aio);
    } catch (error) {
      // Many kernels and container runtimes refuse io_uring.
      if (aio !== 'io_uring') throw error;
      session.progress('qemu-nbd cannot use io_uring here');
    }
  }
  return { daemons: await warmDaemons(session), peers, image };
}

export function hitting(daemons: Daemons, tier: 'ssd_hits' | 'ram_hits' = 'ssd_hits'): Contenders {
  return mapValues(daemons, (daemon) => ({
    uri: daemon.uri,
    child: daemon.child,
    run: (job: Job) => daemon.measureHits(tier, job),
  }));
}

/** Races the daemons against the bare file and against qemu-nbd in the mode that suits the job best. */
async function race(
  session: Session,
  label: string,
  job: Job,
  ours: Contenders,
  { peers, image }: Field,
): Promise<[results: Results, peer: string]> {
  const peer = await fastestOf(session, label, job, peers);
  await warmUp(session, job, ours);
  return [await contest(session, label, job, { ...ours, [peer]: peers[peer], [RAW]: { uri: image } }), peer];
}

export function deepHitRows(outer: Session, field: Field): Promise<Row[]> {
  return within(outer, async (session) => {
    const measure = 'SSD hits, 8 KiB, depth 32';
    const writeThrough = await warmDaemons(session, { cache: { mode: 'write-through' } }, ', write-through');
    const ours = hitting({ ...field.daemons, ...writeThrough });
    const [results, peer] = await race(session, measure, RANDOM_READS, ours, field);
    const p99 = samplesOf(results, (result) => result.readP99Ms);
    return [
      rateRow(measure, results, against(results, peer, { atLeast: 2.7 })),
      cpuRow(measure, results),
      { measure: `${measure}: p99`, unit: 'ms', samples: p99, comparisons: [{ of: US, atMost: 3 }] },
    ];
  });
}

async function hitRows(session: Session, field: Field, measure: string, job: Job): Promise<Row[]> {
  const [results, peer] = await race(session, measure, job, hitting(field.daemons), field);
  return [rateRow(measure, results, against(results, peer, { atLeast: 1 })), cpuRow(measure, results)];
}

export function singleHitRows(session: Session, field: Field): Promise<Row[]> {
  return hitRows(session, field, 'SSD hits, 8 KiB, depth 1', { ...RANDOM_READS, iodepth: 1 });
}

export async function writeRows(session: Session, field: Field): Promise<Row[]> {
  const flushesPerSync = mapValues(field.daemons, (): number[] => []);
  const ours: Contenders = {};
  for (const [name, daemon] of Object.entries(field.daemons)) {
    const run = async (job: Job): Promise<FioResult> => {
      const before = await daemon.status();
      const result = await fio(daemon.uri, job);
      const syncs = (await daemon.status()).device.flushes - before.device.flushes;
      if (job.numjobs) flushesPerSync[name].push(result.requests / syncs);
      return result;
    };
    ours[name] = { uri: daemon.uri, child: daemon.child, run, settle: () => daemon.drain(EXPORT) };
  }
  const rows: Row[] = [];
  for (const [measure, job, toRow, target] of [
    ['Random writes, 8 KiB, depth 32', RANDOM_WRITES, rateRow, { atLeast: 1.5 }],
    ['8 KiB write + FLUSH, depth 1', COMMITS, timeRow, { atMost: 1.1 }],
    ['8 KiB write + FLUSH, 8 connections', { ...COMMITS, numjobs: 8 }, rateRow, { atLeast: 1.2 }],
  ] as const) {
    const [results, peer] = await race(session, measure, job, ours, field);
    rows.push(toRow(measure, results, against(results, peer, target)));
    rows.push(cpuRow(measure, results), wearRow(measure, results));
  }
  const samples = mapValues(flushesPerSync, (all) => all.slice(-session.rounds));
  return [...rows, { measure: 'The same: sharing of syncs', unit: 'flushes per SSD sync', samples }];
}

export const ssdHits: Benchmark = {
  name: 'ssd-hits',
  summary: 'reads from the SSD, against qemu-nbd',
  needs: ['fio', 'qemu-nbd'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const field = await startField(session);
    return [
      ...(await deepHitRows(session, field)),
      ...(await singleHitRows(session, field)),
      ...(await hitRows(session, field, 'SSD hits, 128 KiB, depth 32', { ...RANDOM_READS, bs: '128k' })),
    ];
  },
};

export const ramHits: Benchmark = {
  name: 'ram-hits',
  summary: "reads from the RAM tier, against nbdkit's cache filter",
  needs: ['fio', 'nbdkit'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const [measure, peer] = ['RAM hits, 8 KiB, depth 32', 'nbdkit cache filter'];
    const daemons = await warmDaemons(session, { ramBytes: 1.25 * dataBytesOf(session) });
    const all = { ...hitting(daemons, 'ram_hits'), [peer]: await startNbdkitCache(session, await newImage(session)) };
    for (const { uri } of Object.values(all)) await fio(uri, RANDOM_READS);
    const results = await contest(session, measure, RANDOM_READS, all);
    return [rateRow(measure, results, against(results, peer, { atLeast: 1.3 })), cpuRow(measure, results)];
  },
};

export const writes: Benchmark = {
  name: 'writes',
  summary: 'writes and flushes in write-back mode, against qemu-nbd',
  needs: ['fio', 'qemu-nbd'],
  rounds: 3,
  seconds: 3,
  run: async (session) => writeRows(session, await startField(session)),
};

export const slowState: Benchmark = {
  name: 'slow-state',
  summary: `commits in write-back mode, with ${STATE_DELAY_MS} ms added to every sync in state_dir`,
  needs: ['fio', 'cc'],
  rounds: 5,
  seconds: 2,
  async run(session: Session): Promise<Row[]> {
    const [measure, suffix] = ['8 KiB write + FLUSH, depth 1', ', slow state_dir'];
    const [source, preload] = [packagePath('bench/harness/slow-syncs.c'), join(session.folder, 'slow-syncs.so')];
    await runTool('cc', ['-shared', '-fPIC', `-DDELAY_MS=${STATE_DELAY_MS}`, '-o', preload, source]);
    const usual = await warmDaemons(session);
    const daemons = { ...usual, ...(await warmDaemons(session, { preload }, suffix)) };
    const all = mapValues(daemons, (daemon) => ({ uri: daemon.uri, settle: () => daemon.drain(EXPORT) }));
    await warmUp(session, COMMITS, all);
    const results = await contest(session, measure, COMMITS, all);
    const comparisons = Object.keys(usual).map((to) => ({ of: to + suffix, to, ...(to === US && { atMost: 1.1 }) }));
    return [timeRow(measure, results, comparisons)];
  },
};
