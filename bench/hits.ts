import { join } from 'node:path';
import { MIB } from '../src/base/units.js';
import {
  type Benchmark,
  inTurns,
  mapValues,
  median,
  type Row,
  type Session,
  samplesOf,
  US,
} from './harness/benchmark.js';
import { type Child, cpuSeconds } from './harness/child.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { type FioResult, fio, type Job, lasting, RANDOM_READS, RANDOM_WRITES } from './harness/fio.js';
import { randomImage } from './harness/images.js';
import { EXPORT, type Server, startNbdkitCache, startQemuNbd } from './harness/peers.js';

const AIO_MODES = ['native', 'threads', 'io_uring'];
const RAW = 'the device, without NBD';
const COMMITS: Job = { ...RANDOM_WRITES, iodepth: 1, fsync: 1 };

/** Whom we race, and the file that they serve if it is to be used directly too. */
interface Field {
  readonly peers: Record<string, Server>;
  readonly image?: string;
}

interface Contender {
  readonly child: Child;
  run(job: Job): Promise<FioResult>;
}

type Result = FioResult & { readonly cpuUs?: number };

function dataBytesOf(session: Session): number {
  return (session.quick ? 64 : 512) * MIB;
}

async function warmDaemon(session: Session, ramBytes: number): Promise<BenchDaemon> {
  session.progress('warming the cache');
  const dataBytes = dataBytesOf(session);
  const volumes = { [EXPORT]: await randomImage(join(session.folder, 'ours.img'), dataBytes) };
  return (await startDaemon(session, { cacheBytes: 2 * dataBytes, ramBytes, volumes })).warm();
}

function peerImage(session: Session): Promise<string> {
  return randomImage(join(session.folder, 'peer.img'), dataBytesOf(session));
}

async function startQemus(session: Session): Promise<Field> {
  const image = await peerImage(session);
  const servers: Record<string, Server> = {};
  for (const aio of AIO_MODES) {
    try {
      servers[`qemu-nbd --aio=${aio}`] = await startQemuNbd(session, image, aio);
    } catch (error) {
      // Many kernels and container runtimes refuse io_uring.
      if (aio !== 'io_uring') throw error;
      session.progress('qemu-nbd cannot use io_uring here');
    }
  }
  return { peers: servers, image };
}

interface Race {
  readonly results: Record<string, Result[]>;
  readonly fastestPeer: string;
}

async function withCpuTime({ child, run }: Contender, job: Job): Promise<Result> {
  const before = cpuSeconds(child.pid);
  const result = await run(job);
  return { ...result, cpuUs: (1e6 * (cpuSeconds(child.pid) - before)) / result.requests };
}

async function race(
  session: Session,
  label: string,
  job: Job,
  ours: Contender,
  { peers, image }: Field,
): Promise<Race> {
  const timed = lasting(session.seconds, job);
  const results = await inTurns<Result>(session, label, {
    [US]: () => withCpuTime(ours, timed),
    ...mapValues(
      peers,
      ({ child, uri }) =>
        () =>
          withCpuTime({ child, run: () => fio(uri, timed) }, timed),
    ),
    // An fsync would also commit the file's times, which no server does.
    ...(image && { [RAW]: () => fio(image, job.fsync ? { ...timed, fsync: 0, fdatasync: job.fsync } : timed) }),
  });
  const rateOf = (name: string): number => median(results[name].map((result) => result.perSecond));
  return { results, fastestPeer: Object.keys(peers).toSorted((a, b) => rateOf(b) - rateOf(a))[0] };
}

function rateRow(measure: string, { results, fastestPeer }: Race, atLeast?: number): Row {
  const samples = samplesOf(results, (result) => result.perSecond);
  return { measure, unit: 'requests/s', samples, comparisons: [{ of: US, to: fastestPeer, atLeast }] };
}

function cpuRow(measure: string, { results: { [RAW]: _raw, ...servers }, fastestPeer }: Race): Row {
  const samples = samplesOf(servers, (result) => result.cpuUs);
  return {
    measure: `${measure}: the server's processor time`,
    unit: 'µs a request',
    samples,
    comparisons: [{ of: US, to: fastestPeer }],
  };
}

export const ssdHits: Benchmark = {
  name: 'ssd-hits',
  summary: 'reads from the SSD, against qemu-nbd',
  needs: ['fio', 'qemu-nbd'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const [daemon, field] = [await warmDaemon(session, 2 * MIB), await startQemus(session)];
    const ours: Contender = { child: daemon.child, run: (job) => daemon.measureHits('ssd_hits', job) };
    const deep = await race(session, 'depth 32', RANDOM_READS, ours, field);
    const single = await race(session, 'depth 1', { ...RANDOM_READS, iodepth: 1 }, ours, field);
    const large = await race(session, '128 KiB', { ...RANDOM_READS, bs: '128k' }, ours, field);
    return [
      rateRow('SSD hits, 8 KiB, depth 32', deep, 3),
      cpuRow('SSD hits, 8 KiB, depth 32', deep),
      {
        measure: 'SSD hits, 8 KiB, depth 32: p99',
        unit: 'ms',
        samples: samplesOf(deep.results, (result) => result.readP99Ms),
        comparisons: [{ of: US, atMost: 3 }],
      },
      rateRow('SSD hits, 8 KiB, depth 1', single, 1),
      cpuRow('SSD hits, 8 KiB, depth 1', single),
      rateRow('SSD hits, 128 KiB, depth 32', large, 1),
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
    const daemon = await warmDaemon(session, 1.25 * dataBytesOf(session));
    const nbdkit = await startNbdkitCache(session, await peerImage(session));
    for (const uri of [daemon.uri, nbdkit.uri]) await fio(uri, RANDOM_READS);
    const ours: Contender = { child: daemon.child, run: (job) => daemon.measureHits('ram_hits', job) };
    const deep = await race(session, 'depth 32', RANDOM_READS, ours, { peers: { 'nbdkit cache filter': nbdkit } });
    return [rateRow('RAM hits, 8 KiB, depth 32', deep, 1.3), cpuRow('RAM hits, 8 KiB, depth 32', deep)];
  },
};

export const writes: Benchmark = {
  name: 'writes',
  summary: 'writes and flushes in write-back mode, against qemu-nbd',
  needs: ['fio', 'qemu-nbd'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const [daemon, field] = [await warmDaemon(session, 2 * MIB), await startQemus(session)];
    const flushesPerSync: number[] = [];
    async function run(job: Job): Promise<FioResult> {
      const before = await daemon.status();
      const result = await fio(daemon.uri, job);
      const syncs = (await daemon.status()).device.flushes - before.device.flushes;
      if (job.numjobs) flushesPerSync.push(result.requests / syncs);
      // Otherwise the cleaner would share the disk with the next contender.
      await daemon.drain(EXPORT);
      return result;
    }
    const ours = { child: daemon.child, run };
    const deep = await race(session, 'depth 32', RANDOM_WRITES, ours, field);
    const single = await race(session, 'write + FLUSH', COMMITS, ours, field);
    const several = await race(session, '8 × write + FLUSH', { ...COMMITS, numjobs: 8 }, ours, field);
    return [
      rateRow('Random writes, 8 KiB, depth 32', deep, 1),
      {
        measure: '8 KiB write + FLUSH, depth 1: mean time',
        unit: 'ms',
        samples: samplesOf(single.results, (result) => 1000 / result.perSecond),
        comparisons: [{ of: US, to: single.fastestPeer, atMost: 1.6 }],
      },
      rateRow('8 KiB write + FLUSH, 8 connections', several, 1.2),
      cpuRow('The same, with the drain', several),
      { measure: 'The same: sharing of syncs', unit: 'flushes per SSD sync', samples: { [US]: flushesPerSync } },
    ];
  },
};
