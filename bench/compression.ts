import { join } from 'node:path';
import { zstdCodec } from '../src/base/compression/zstd-codec.js';
import { KIB, MIB } from '../src/base/units.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { type Benchmark, type Comparison, mapValues, type Row, type Session, US } from './harness/benchmark.js';
import {
  against,
  contest,
  cpuRow,
  forEachBuild,
  RAW,
  type Results,
  rateRow,
  timeRow,
  warmUp,
} from './harness/contest.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { type Job, RANDOM_READS, RANDOM_WRITES } from './harness/fio.js';
import { fillImage, sparseImage } from './harness/images.js';
import { postgresPages } from './harness/pages.js';
import { EXPORT, startQemuNbd } from './harness/peers.js';
import { hitting } from './hits.js';

const PAGE_BYTES = 8 * KIB;
const LEAST_RATIO = 1.5;
/** The writes are fio's own mix of noise and zeroes, as it cannot be given a series of pages. */
const HALVING_DATA: Job = { buffer_compress_percentage: 60, buffer_compress_chunk: 512, refill_buffers: 1 };
const PEER = 'qemu-nbd';
const PLAIN = ', compression off';

/** The pages that shrink to half. The others are stored plain, and would say nothing of what decoding costs. */
async function packable(pages: Buffer): Promise<Buffer> {
  const kept: Buffer[] = [];
  for (let at = 0; at < pages.length; at += PAGE_BYTES) {
    const page = pages.subarray(at, at + PAGE_BYTES);
    if ((await zstdCodec().compress(page, Buffer.alloc(PAGE_BYTES / 2), 'optional')) > 0) kept.push(page);
  }
  return Buffer.concat(kept);
}

/** Daemons that hold the same PostgreSQL pages, with compression and without, and an image of those pages. */
interface Field {
  readonly daemons: Record<string, BenchDaemon>;
  readonly image: string;
}

export async function startCompressionField(session: Session): Promise<Field> {
  const pages = await packable(await postgresPages(session));
  const dataBytes = (session.quick ? 64 : 128) * MIB;
  let images = 0;
  const newImage = async (): Promise<string> => {
    const path = await sparseImage(join(session.folder, `volume-${images++}.img`), dataBytes);
    await fillImage(path, 0, dataBytes, pages);
    return path;
  };
  const starter = (compression: string) => async (build: string | undefined) => {
    session.progress('filling a cache with pages');
    const options = { build, cacheBytes: 2 * dataBytes, ramBytes: 2 * MIB, cache: { compression } };
    const daemon = await startDaemon(session, { ...options, volumes: { [EXPORT]: await newImage() } });
    // One page at a time, as a database reads, since blocks behind a backlog of the codec are stored plain.
    await daemon.warm({ bs: PAGE_BYTES, iodepth: 1 });
    const ratio = (await daemon.status()).compression_ratio;
    if (compression === 'auto' && ratio < LEAST_RATIO) throw new Error(`the pages were compressed only ${ratio}×`);
    return daemon;
  };
  const compressing = await forEachBuild(session, starter('auto'));
  const plain = await forEachBuild(session, starter('off'), PLAIN);
  return { daemons: { ...compressing, ...plain }, image: await newImage() };
}

function againstPlain(results: Results, atLeast?: number): Comparison[] {
  const builds = Object.keys(results).filter((name) => name + PLAIN in results);
  return builds.map((of) => ({ of, to: of + PLAIN, atLeast: of === US ? atLeast : undefined }));
}

async function ratioRow(measure: string, { daemons }: Field): Promise<Row> {
  return { measure, unit: '×', samples: { [US]: [(await daemons[US].status()).compression_ratio] } };
}

export async function compressedHitRows(session: Session, field: Field, iodepth: number): Promise<Row[]> {
  const measure = `SSD hits on compressed pages, 8 KiB, depth ${iodepth}`;
  const [job, ours] = [{ ...RANDOM_READS, iodepth }, hitting(field.daemons)];
  await warmUp(session, job, ours);
  const results = await contest(session, measure, job, { ...ours, [RAW]: { uri: field.image } });
  return [
    rateRow(measure, results, againstPlain(results, iodepth > 1 ? 0.85 : undefined)),
    cpuRow(measure, results),
    await ratioRow('The same: compression ratio', field),
  ];
}

export const compression: Benchmark = {
  name: 'compression',
  summary: 'hits on real PostgreSQL pages, and commits, with compression and without',
  needs: ['fio', 'qemu-nbd', 'root', ...POSTGRES_NEEDS],
  rounds: 3,
  seconds: 3,
  async run(session: Session): Promise<Row[]> {
    const field = await startCompressionField(session);
    const hits = [...(await compressedHitRows(session, field, 32)), ...(await compressedHitRows(session, field, 1))];
    const writers = {
      ...mapValues(field.daemons, (daemon) => ({ uri: daemon.uri, settle: () => daemon.drain(EXPORT) })),
      [PEER]: await startQemuNbd(session, field.image, 'native'),
    };
    const job = { ...RANDOM_WRITES, ...HALVING_DATA };
    const deep = await contest(session, 'writes at depth 32', job, writers);
    const commits = await contest(session, 'write + FLUSH', { ...job, iodepth: 1, fsync: 1 }, writers);
    return [
      ...hits,
      rateRow('Writes, 8 KiB, depth 32', deep, againstPlain(deep)),
      timeRow('8 KiB write + FLUSH, depth 1', commits, against(commits, PEER, { atMost: 1.6 })),
      await ratioRow('Compression ratio after the writes', field),
    ];
  },
};
