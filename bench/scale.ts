import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { formatSize, GIB, MIB, TIB } from '../src/base/units.js';
import { connectNbdDevice } from '../src/devices/nbd/nbd-device.js';
import { DEFAULT_SSD_POLICY, policyMemoryBytes } from '../src/policies/registry.js';
import {
  type Benchmark,
  inTurns,
  mapValues,
  type Row,
  type Session,
  samplesOf,
  US,
  within,
} from './harness/benchmark.js';
import { cpuSeconds, residentBytes } from './harness/child.js';
import { startDaemon } from './harness/daemon.js';
import { fio, lasting, RANDOM_READS } from './harness/fio.js';
import { BLOCK_BYTES, type FullCache, generateFullCache } from './harness/full-cache.js';
import { sparseImage, uncache } from './harness/images.js';
import { EXPORT } from './harness/peers.js';

/** A crash at the worst time: just before a checkpoint would have emptied the journal. */
const JOURNAL_SHARE = 0.9;
/** The largest file that ext4 holds is a little under 16 TiB. */
const HUGE_VOLUME_BYTES = 16 * TIB - MIB;
const MIXED = { ...RANDOM_READS, rw: 'randrw', norandommap: 1 };

interface Restart {
  readonly firstReadSeconds: number;
  readonly loadedSeconds: number;
  readonly hitsPerSecond: number;
  readonly blocks: number;
  readonly residentBytes: number;
}

/** Starts a daemon that was killed, with its mapping out of the page cache as after a reboot, and kills it again. */
async function restart(session: Session, cache: FullCache, canHit: boolean): Promise<Restart> {
  const { daemon, cachedBytes, mappingPath } = cache;
  await uncache(mappingPath);
  const startMs = performance.now();
  const seconds = (): number => (performance.now() - startMs) / 1000;
  await daemon.start();
  const client = await connectNbdDevice(daemon.uri);
  await client.read(cachedBytes / 2, new Uint8Array(BLOCK_BYTES));
  const firstReadSeconds = seconds();
  await client.close();
  await daemon.loaded();
  const loadedSeconds = seconds();
  const job = lasting(session.seconds, { ...RANDOM_READS, size: cachedBytes });
  const hitsPerSecond = canHit ? (await daemon.measureHits('read_hits', job)).perSecond : 0;
  const blocks = (await daemon.status()).cached_blocks;
  const result = {
    firstReadSeconds,
    loadedSeconds,
    hitsPerSecond,
    blocks,
    residentBytes: residentBytes(daemon.child.pid),
  };
  await daemon.child.kill();
  return result;
}

async function restartInTurns(session: Session, sizes: number[], ratio: 1 | 2): Promise<Record<string, Restart[]>> {
  const caches: Record<string, FullCache> = {};
  for (const cacheBytes of sizes) {
    session.progress(`generating a full cache of ${formatSize(cacheBytes)}`);
    const cache = await generateFullCache(session, { cacheBytes, journalShare: JOURNAL_SHARE, ratio });
    await (await cache.daemon.start()).child.kill();
    caches[formatSize(cacheBytes)] = cache;
  }
  const contenders = mapValues(caches, (cache) => () => restart(session, cache, ratio === 1));
  return inTurns(session, 'restart', contenders);
}

function restartRows(results: Record<string, Restart[]>, content: string): Row[] {
  const of = Object.keys(results).at(-1);
  const row = (until: string, field: keyof Restart, atMost: number): Row => ({
    measure: `From a crash to ${until}, with a cache full of ${content}`,
    unit: 's',
    samples: samplesOf(results, (result) => result[field]),
    comparisons: [{ of, atMost }],
  });
  return [row('the first read', 'firstReadSeconds', 2), row('the whole mapping', 'loadedSeconds', 20)];
}

export const fullCache: Benchmark = {
  name: 'full-cache',
  summary: 'recovery time and memory per block, with 64 GiB of pages that compress 2×',
  needs: ['fio'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const cacheBytes = (session.quick ? 8 : 64) * GIB;
    const results = await restartInTurns(session, [64 * MIB, cacheBytes], 2);
    const [small, large] = Object.values(results);
    const resident = large.map(
      (run, round) => (run.residentBytes - small[round].residentBytes) / (run.blocks - small[round].blocks),
    );
    // The ghosts' table is not resident before it has filled.
    const ghostBytes = policyMemoryBytes(DEFAULT_SSD_POLICY, cacheBytes / BLOCK_BYTES, 0) / large[0].blocks;
    const withGhosts = "with the policy's tables full";
    const samples = { resident, [withGhosts]: resident.map((bytes) => bytes + ghostBytes) };
    return [
      ...restartRows(results, 'packs'),
      {
        measure: 'Memory for each cached 4 KiB block',
        unit: 'bytes',
        samples,
        comparisons: [{ of: withGhosts, atMost: 32 }],
      },
    ];
  },
};

export const hugeCache: Benchmark = {
  name: 'huge-cache',
  summary: 'recovery time and hit speed at 640 GiB against 64 GiB; takes about 8 GiB of memory',
  needs: ['fio'],
  rounds: 3,
  seconds: 3,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const baseBytes = (session.quick ? 2 : 64) * GIB;
    const results = await restartInTurns(session, [baseBytes, 10 * baseBytes], 1);
    const [to, of] = Object.keys(results);
    return [
      ...restartRows(results, 'plain blocks'),
      {
        measure: 'Hits all over a full cache in a sparse file, 8 KiB, depth 32',
        unit: 'requests/s',
        samples: samplesOf(results, (result) => result.hitsPerSecond),
        comparisons: [{ of, to, atLeast: 0.8 }],
      },
    ];
  },
};

export const hugeVolume: Benchmark = {
  name: 'huge-volume',
  summary: 'memory with a 16 TiB volume against a 16 GiB one',
  needs: ['fio'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const residentMib = (volumeBytes: number) => (): Promise<number> =>
      within(session, async (turn) => {
        const volumes = { [EXPORT]: await sparseImage(join(turn.folder, 'data.img'), volumeBytes) };
        const daemon = await startDaemon(turn, { cacheBytes: 64 * MIB, ramBytes: 8 * MIB, volumes });
        await fio(daemon.uri, {
          ...MIXED,
          random_generator: 'tausworthe64',
          number_ios: Math.ceil(session.seconds * 10_000),
        });
        return residentBytes(daemon.child.pid) / MIB;
      });
    const contenders = { '16 GiB': residentMib(16 * GIB), '16 TiB': residentMib(HUGE_VOLUME_BYTES) };
    const samples = await inTurns(session, 'volume', contenders);
    const comparisons = [{ of: '16 TiB', to: '16 GiB', atMost: 1.1 }];
    return [{ measure: 'Resident memory after random I/O over a whole volume', unit: 'MiB', samples, comparisons }];
  },
};

export const idle: Benchmark = {
  name: 'idle',
  summary: 'processor time of a daemon with a full cache and no requests',
  needs: ['fio'],
  rounds: 3,
  seconds: 10,
  async run(session: Session): Promise<Row[]> {
    const { daemon } = await generateFullCache(session, { cacheBytes: 4 * GIB, journalShare: 0 });
    const { pid } = (await daemon.start()).child;
    await daemon.loaded();
    await fio(daemon.uri, lasting(1, MIXED));
    await daemon.drain(EXPORT);
    async function percentOfCore(): Promise<number> {
      const before = cpuSeconds(pid);
      await sleep(session.seconds * 1000);
      return (100 * (cpuSeconds(pid) - before)) / session.seconds;
    }
    const samples = await inTurns(session, 'idle', { [US]: percentOfCore });
    return [{ measure: 'An idle daemon', unit: '% of a core', samples, comparisons: [{ of: US, atMost: 1 }] }];
  },
};
