import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { reserveSlots } from '../../src/cache/ssd/slot-pool.js';
import { journalLimitBytes } from '../../src/mapping/checkpoint.js';
import { Columns, MAPPED } from '../../src/mapping/columns.js';
import { MappingDatabase } from '../../src/mapping/database.js';
import { RecordWriter } from '../../src/mapping/records.js';
import { SEGMENT_RUN_KEYS, segmentCount, segmentOf } from '../../src/mapping/segment.js';
import { PLAIN, packedShape } from '../../src/mapping/shape.js';
import type { Session } from './benchmark.js';
import { BenchDaemon } from './daemon.js';
import { fillImage, sparseImage } from './images.js';
import { EXPORT } from './peers.js';

export const BLOCK_BYTES = 4 * KIB;
/** Neighbours on the volume share neighbouring slots for this many blocks. */
const RUN_BLOCKS = 16;
/** A prime, so that stepping by it visits every run once. */
const STRIDE = 1_000_003;
const RECORDS_PER_BATCH = 256;
const ZEROES_CHECKSUM = crc32(Buffer.alloc(BLOCK_BYTES));

export interface FullCacheOptions {
  readonly cacheBytes: number;
  /** The journal's size, as a share of that at which a checkpoint starts. */
  readonly journalShare: number;
  /** The start of the volume whose slots are written out. Other hits read holes in the cache file. */
  readonly solidBytes?: number;
  /** 2: each slot is mapped as a pack of two blocks. The file does not hold those, so they cannot be hit. */
  readonly ratio?: 1 | 2;
}

export interface FullCache {
  /** Not yet started. */
  readonly daemon: BenchDaemon;
  /** This much of the volume, from its start, is cached. */
  readonly cachedBytes: number;
  readonly mappingPath: string;
}

/** A cache full of clean blocks of zeroes, made of sparse files and a generated mapping. */
export async function generateFullCache(session: Session, options: FullCacheOptions): Promise<FullCache> {
  const { cacheBytes, journalShare, solidBytes = 0, ratio = 1 } = options;
  const image = await sparseImage(join(mkdtempSync(join(session.folder, 'volume-')), 'data.img'), 2 * cacheBytes);
  const daemon = new BenchDaemon(session, {
    cacheBytes,
    ramBytes: 2 * MIB,
    volumes: { [EXPORT]: image },
    cache: { block_size: `${BLOCK_BYTES}B` },
  });
  await sparseImage(daemon.cachePath, cacheBytes);
  await daemon.init();

  const path = join(daemon.stateDir, 'mapping.sqlite');
  const database = MappingDatabase.open(path);
  try {
    const { slots, dataOffsetBytes } = database.geometry;
    const runs = Math.floor((slots - reserveSlots(slots, BLOCK_BYTES)) / RUN_BLOCKS) * ratio;
    const layout = { runs, runsInPlace: solidBytes / BLOCK_BYTES / RUN_BLOCKS, ratio };
    writeSegments(database, layout);
    appendJournal(database, layout, journalShare * journalLimitBytes(database.geometry));
    await fillImage(daemon.cachePath, dataOffsetBytes, solidBytes, Buffer.alloc(4 * MIB));
    return { daemon, cachedBytes: runs * RUN_BLOCKS * BLOCK_BYTES, mappingPath: path };
  } finally {
    database.close();
  }
}

/** The volume's first `runs` runs are mapped to slots in a scattered order, but for the first `runsInPlace`. */
interface Layout {
  readonly runs: number;
  readonly runsInPlace: number;
  readonly ratio: number;
}

function describe(columns: Columns, entry: number, key: number, { runs, runsInPlace, ratio }: Layout): void {
  const run = Math.floor(key / RUN_BLOCKS);
  const place = run < runsInPlace ? run : runsInPlace + ((run * STRIDE) % (runs - runsInPlace));
  columns.keys[entry] = key;
  columns.slots[entry] = Math.floor((place * RUN_BLOCKS + (key % RUN_BLOCKS)) / ratio);
  columns.shapes[entry] = ratio === 1 ? PLAIN : packedShape(1, ratio, key % ratio);
  columns.checksums[entry] = ZEROES_CHECKSUM;
  columns.states[entry] = MAPPED;
}

function writeSegments(database: MappingDatabase, layout: Layout): void {
  const endKey = layout.runs * RUN_BLOCKS;
  const firstKeys = Array.from({ length: segmentCount(database.geometry) }, (): number[] => []);
  for (let key = 0; key < endKey; key += SEGMENT_RUN_KEYS) firstKeys[segmentOf(key, firstKeys.length)].push(key);
  firstKeys.forEach((keys, index) => {
    const columns = new Columns(keys.length * SEGMENT_RUN_KEYS, BLOCK_BYTES);
    let count = 0;
    for (const first of keys) {
      for (let key = first; key < Math.min(first + SEGMENT_RUN_KEYS, endKey); key++)
        describe(columns, count++, key, layout);
    }
    database.replaceSegment(index, columns.encode(count));
  });
}

/** Records that restate entries at random: they cost as much to replay as changes would. */
function appendJournal(database: MappingDatabase, layout: Layout, journalBytes: number): void {
  const [random, writer, one] = [new Random(1), new RecordWriter(), new Columns(1, BLOCK_BYTES)];
  let { sequence } = database.journalExtent();
  for (let writtenBytes = 0; writtenBytes < journalBytes; sequence++) {
    for (let record = 0; record < RECORDS_PER_BATCH; record++) {
      describe(one, 0, random.below(layout.runs * RUN_BLOCKS), layout);
      writer.set(one, 0);
    }
    writtenBytes += writer.length;
    database.writeBatch({ sequence: sequence + 1, trustedSequence: sequence, records: writer.take() }, sequence);
  }
}
