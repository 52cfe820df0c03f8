import { join } from 'node:path';
import { GIB, MIB } from '../src/base/units.js';
import { connectNbdDevice } from '../src/devices/nbd/nbd-device.js';
import { MOST_JOURNAL_BYTES } from '../src/mapping/checkpoint.js';
import { eventually } from '../test/support/run.js';
import { type Benchmark, inTurns, type Row, type Session, within } from './harness/benchmark.js';
import { startChild, storedBytes } from './harness/child.js';
import { startDaemon } from './harness/daemon.js';
import { fio, fioCommand, lasting, nbdUri, RANDOM_READS, RANDOM_WRITES } from './harness/fio.js';
import { BLOCK_BYTES, type FullCache, generateFullCache } from './harness/full-cache.js';
import { randomImage, sparseImage } from './harness/images.js';
import { EXPORT, startModelledHdd } from './harness/peers.js';

const QUIET = 'quiet';
/** More scattered writes than the modelled HDD takes in a second, even sorted. */
const DIRTY_PAGES_PER_SECOND = 1000;
const CHECKPOINT_LIMIT_SECONDS = 300;

function p99Row(measure: string, samples: Record<string, number[]>): Row {
  const disturbed = Object.keys(samples).filter((name) => name !== QUIET);
  return { measure, unit: 'ms', samples, comparisons: disturbed.map((of) => ({ of, to: QUIET, atMost: 2 })) };
}

export const busyHdd: Benchmark = {
  name: 'busy-hdd',
  summary: 'hit latency while a modelled HDD is saturated, and while it is drained',
  needs: ['fio'],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const { folder, seconds } = session;
    const dataBytes = (session.quick ? 64 : 512) * MIB;
    const hdd = await startModelledHdd(session, await sparseImage(join(folder, 'slow.img'), 64 * GIB));
    const volumes = { [EXPORT]: await randomImage(join(folder, 'hot.img'), dataBytes), slow: hdd.uri };
    const daemon = await (await startDaemon(session, { cacheBytes: 2 * dataBytes, ramBytes: 2 * MIB, volumes })).warm();
    const slowUri = nbdUri(daemon.socket, 'slow');
    const hitP99 = async (): Promise<number> =>
      (await daemon.measureHits('ssd_hits', lasting(seconds, RANDOM_READS))).readP99Ms;
    const slowVolume = async () => (await daemon.status()).volumes[1];

    const saturated = (): Promise<number> =>
      within(session, async ({ cleanup }) => {
        hdd.setDelays(true);
        const before = await slowVolume();
        const misses = await startChild(cleanup, fioCommand(slowUri, lasting(10 * seconds + 60, RANDOM_READS)));
        await eventually('misses', async () => (await slowVolume()).read_misses > before.read_misses);
        const p99Ms = await hitP99();
        misses.expectRunning();
        hdd.setDelays(false);
        return p99Ms;
      });
    async function draining(): Promise<number> {
      hdd.setDelays(true);
      await fio(slowUri, { ...RANDOM_WRITES, norandommap: 1, number_ios: Math.ceil(seconds * DIRTY_PAGES_PER_SECOND) });
      const drained = daemon.drain('slow');
      const outlasted = async (p99Ms: number): Promise<number> => {
        if ((await slowVolume()).dirty_blocks === 0) throw new Error('the drain ended before the measurement');
        hdd.setDelays(false);
        return p99Ms;
      };
      return (await Promise.all([hitP99().then(outlasted), drained]))[0];
    }
    const samples = await inTurns(session, 'p99', { [QUIET]: hitP99, 'HDD saturated': saturated, draining });
    return [p99Row('SSD hits, 8 KiB, depth 32: p99 beside a modelled HDD', samples)];
  },
};

/**
 * Once hits are flowing, adds the batch that starts a checkpoint. That writes the journal again and then a share of the
 * segments, so it is still under way when the daemon has written four times what the journal holds.
 */
async function runCheckpoint({ daemon, cachedBytes }: FullCache): Promise<void> {
  const { pid } = daemon.child;
  const endBytes = storedBytes(pid) + 4 * MOST_JOURNAL_BYTES;
  const { read_hits } = await daemon.status();
  await eventually('hits', async () => (await daemon.status()).read_hits > read_hits);
  const client = await connectNbdDevice(daemon.uri);
  await client.write(cachedBytes - BLOCK_BYTES, new Uint8Array(BLOCK_BYTES));
  await client.flush().finally(() => client.close());
  await eventually('a checkpoint', () => storedBytes(pid) >= endBytes, CHECKPOINT_LIMIT_SECONDS * 1000);
}

export const checkpoint: Benchmark = {
  name: 'checkpoint',
  summary: 'hit latency while the mapping of a 64 GiB cache is checkpointed',
  needs: ['fio'],
  rounds: 3,
  seconds: 2,
  async run(session: Session): Promise<Row[]> {
    const [cacheBytes, solidBytes] = session.quick ? [16 * GIB, 64 * MIB] : [64 * GIB, 512 * MIB];
    const hits = { ...RANDOM_READS, size: solidBytes };
    const samples = { [QUIET]: [], checkpointing: [] };
    for (let round = 1; round <= session.rounds; round++) {
      session.progress(`round ${round} of ${session.rounds}`);
      const cache = await generateFullCache(session, { cacheBytes, journalShare: 1, solidBytes });
      const daemon = await cache.daemon.start();
      await daemon.loaded();
      await fio(daemon.uri, lasting(2, hits));
      const quiet = await daemon.measureHits('ssd_hits', lasting(session.seconds, hits));

      const busy = await daemon.measureHits('ssd_hits', lasting(CHECKPOINT_LIMIT_SECONDS, hits), () =>
        runCheckpoint(cache),
      );
      samples[QUIET].push(quiet.readP99Ms);
      samples.checkpointing.push(busy.readP99Ms);
      await daemon.child.kill();
    }
    return [p99Row('SSD hits, 8 KiB, depth 32: p99 and a mapping checkpoint', samples)];
  },
};
