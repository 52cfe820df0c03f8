import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { reserveSlots } from '../../src/cache/tuning.js';
import { CHECKPOINT_SHARE, Columns, MAPPED, segmentCount, storedEntryBytes } from '../../src/mapping/columns.js';
import { MappingDatabase } from '../../src/mapping/database.js';
import { RecordWriter } from '../../src/mapping/records.js';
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

export interface FullCacheOptions {
  readonly cacheBytes: number;
  /** The journal's size, as a share of that at which a checkpoint starts. */
  readonly journalShare: number;
  /** The start of the volume whose slots are written out. Other hits read holes in the cache file. */
  readonly solidBytes?: number;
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
  const { cacheBytes, journalShare, solidBytes = 0 } = options;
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
    const runs = Math.floor((slots - reserveSlots(slots, BLOCK_BYTES)) / RUN_BLOCKS);
    const columns = scatteredBlocks(slots, runs, solidBytes / BLOCK_BYTES / RUN_BLOCKS);
    for (let index = 0; index < segmentCount(slots); index++)
      database.writeSegment(index, columns.encodeSegment(index));
    appendJournal(
      database,
      columns,
      runs * RUN_BLOCKS,
      journalShare * CHECKPOINT_SHARE * slots * storedEntryBytes(BLOCK_BYTES),
    );
    await fillImage(daemon.cachePath, dataOffsetBytes, solidBytes, Buffer.alloc(4 * MIB));
    return { daemon, cachedBytes: runs * RUN_BLOCKS * BLOCK_BYTES, mappingPath: path };
  } finally {
    database.close();
  }
}

/** Maps the volume's first `runs` runs to slots in a scattered order, but for the first `runsInPlace`. */
function scatteredBlocks(slots: number, runs: number, runsInPlace: number): Columns {
  const columns = new Columns(slots, BLOCK_BYTES);
  for (let run = 0; run < runs; run++) {
    const home = run < runsInPlace ? run : runsInPlace + ((run * STRIDE) % (runs - runsInPlace));
    for (let block = 0; block < RUN_BLOCKS; block++) {
      const entry = run * RUN_BLOCKS + block;
      columns.keys[entry] = home * RUN_BLOCKS + block;
      columns.slots[entry] = entry;
    }
  }
  columns.checksums.fill(crc32(Buffer.alloc(BLOCK_BYTES)), 0, runs * RUN_BLOCKS);
  columns.states.fill(MAPPED, 0, runs * RUN_BLOCKS);
  return columns;
}

/** Records that restate entries at random: they cost as much to replay as changes would. */
function appendJournal(database: MappingDatabase, columns: Columns, entries: number, journalBytes: number): void {
  const [random, writer] = [new Random(1), new RecordWriter()];
  let { sequence } = database.journalExtent();
  for (let writtenBytes = 0; writtenBytes < journalBytes; sequence++) {
    for (let record = 0; record < RECORDS_PER_BATCH; record++) writer.set(columns, random.below(entries));
    writtenBytes += writer.length;
    database.writeBatch({ sequence: sequence + 1, trustedSequence: sequence, records: writer.take() });
  }
}
