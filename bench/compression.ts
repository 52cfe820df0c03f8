import { join } from 'node:path';
import { zstdCodec } from '../src/base/compression/zstd-codec.js';
import { KIB, MIB } from '../src/base/units.js';
import { connectNbdDevice } from '../src/devices/nbd/nbd-device.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { type Benchmark, inTurns, mapValues, type Row, type Session } from './harness/benchmark.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { fio, type Job, lasting, RANDOM_READS, RANDOM_WRITES } from './harness/fio.js';
import { fillImage, sparseImage } from './harness/images.js';
import { postgresPages } from './harness/pages.js';
import { EXPORT, startQemuNbd } from './harness/peers.js';

const PAGE_BYTES = 8 * KIB;
/** Odd, so that it reaches every page. */
const STRIDE_PAGES = 1237;
const LEAST_RATIO = 1.5;
/** The writes are fio's own mix of noise and zeroes, as it cannot be given a series of pages. */
const HALVING_DATA: Job = { buffer_compress_percentage: 60, buffer_compress_chunk: 512, refill_buffers: 1 };
const PEER = 'qemu-nbd';

/** The pages that shrink to half. The others are stored plain, and would say nothing of what decoding costs. */
async function packable(pages: Buffer): Promise<Buffer> {
  const kept: Buffer[] = [];
  for (let at = 0; at < pages.length; at += PAGE_BYTES) {
    const page = pages.subarray(at, at + PAGE_BYTES);
    if ((await zstdCodec().compress(page, Buffer.alloc(PAGE_BYTES / 2), 'optional')) > 0) kept.push(page);
  }
  return Buffer.concat(kept);
}

/** One at a time, since blocks behind a backlog of the codec are stored plain, and out of order, as a database would. */
async function writePages(daemon: BenchDaemon, pages: Buffer, dataBytes: number): Promise<void> {
  const client = await connectNbdDevice(daemon.uri);
  for (let count = 0; count < dataBytes / PAGE_BYTES; count++) {
    const offsetBytes = (count * STRIDE_PAGES * PAGE_BYTES) % dataBytes;
    const at = offsetBytes % pages.length;
    await client.write(offsetBytes, pages.subarray(at, at + PAGE_BYTES));
  }
  await client.close();
  await daemon.drain(EXPORT);
}

export const compression: Benchmark = {
  name: 'compression',
  summary: 'hits on real PostgreSQL pages, and commits, with compression and without',
  needs: ['fio', 'qemu-nbd', 'root', ...POSTGRES_NEEDS],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const pages = await packable(await postgresPages(session));
    const dataBytes = (session.quick ? 32 : 256) * MIB;
    const imageOf = async (name: string): Promise<string> => {
      const path = await sparseImage(join(session.folder, name), dataBytes);
      await fillImage(path, 0, dataBytes, pages);
      return path;
    };
    const daemons: Record<string, BenchDaemon> = {};
    for (const setting of ['auto', 'off']) {
      const volumes = { [EXPORT]: await imageOf(`${setting}.img`) };
      const options = { cacheBytes: 2 * dataBytes, ramBytes: 2 * MIB, volumes, cache: { compression: setting } };
      daemons[setting] = await startDaemon(session, options);
      await writePages(daemons[setting], pages, dataBytes);
    }
    const peer = await startQemuNbd(session, await imageOf('peer.img'), 'native');
    const ratioNow = async (): Promise<number> => (await daemons.auto.status()).compression_ratio;
    const ratioForHits = await ratioNow();
    if (ratioForHits < LEAST_RATIO) throw new Error(`the pages were compressed only ${ratioForHits}×`);

    async function hits(iodepth: number, atLeast?: number): Promise<Row> {
      const job = lasting(session.seconds, { ...RANDOM_READS, iodepth });
      const contenders = mapValues(
        daemons,
        (daemon) => async () => (await daemon.measureHits('ssd_hits', job)).perSecond,
      );
      const samples = await inTurns(session, `hits at depth ${iodepth}`, contenders);
      return {
        measure: `SSD hits, 8 KiB, depth ${iodepth}`,
        unit: 'requests/s',
        samples,
        comparisons: [{ of: 'auto', to: 'off', atLeast }],
      };
    }

    async function writes(label: string, more: Job): Promise<Record<string, number[]>> {
      const job = lasting(session.seconds, { ...RANDOM_WRITES, ...HALVING_DATA, ...more });
      const ours = mapValues(daemons, (daemon) => async () => {
        const { perSecond } = await fio(daemon.uri, job);
        await daemon.drain(EXPORT);
        return perSecond;
      });
      return inTurns(session, label, { ...ours, [PEER]: async () => (await fio(peer.uri, job)).perSecond });
    }

    const rows = [await hits(32, 0.7), await hits(1)];
    const deep = await writes('writes at depth 32', {});
    const commits = await writes('write + FLUSH', { iodepth: 1, fsync: 1 });
    return [
      ...rows,
      {
        measure: 'Writes, 8 KiB, depth 32',
        unit: 'requests/s',
        samples: deep,
        comparisons: [{ of: 'auto', to: 'off' }],
      },
      {
        measure: '8 KiB write + FLUSH, depth 1: mean time',
        unit: 'ms',
        samples: mapValues(commits, (rates) => rates.map((rate) => 1000 / rate)),
        comparisons: ['auto', 'off'].map((of) => ({ of, to: PEER, atMost: 1.6 })),
      },
      {
        measure: 'Compression ratio',
        unit: '×',
        samples: { 'for the hits': [ratioForHits], 'after the writes': [await ratioNow()] },
      },
    ];
  },
};
