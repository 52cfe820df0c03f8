import { type Cleanup, withCleanup } from '../../base/async/cleanup.js';
import { UserError } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { type ReplayedLog, replayLog } from '../../mapping/log-replay.js';
import { SqliteStore } from '../../mapping/sqlite-store.js';
import type { Geometry } from '../../mapping/store.js';
import type { MappedBlocks } from '../../mapping/summary.js';
import type { RejectedDisk } from '../identity/read-fingerprints.js';
import type { Sample } from '../identity/samples.js';
import { type VolumeRecord, VolumeRecords } from '../identity/volume-records.js';
import { findCacheDevice } from '../ssd/cache-device.js';
import type { Header } from '../ssd/header.js';
import { type DirtySince, readDirtySince } from './dirty-age.js';
import { IncompleteVolumes } from './incomplete-volumes.js';
import { cacheIdOf, checkMappingMatches, mappingPath } from './mapping-file.js';

export interface StoredVolume extends VolumeRecord, Readonly<MappedBlocks> {
  readonly samples: readonly Sample[];
  readonly stranger?: RejectedDisk;
  /** It may lack writes that nothing lists. It then counts at least one dirty block, so that nobody calls it whole. */
  readonly isIncomplete: boolean;
}

export interface StoredSummary {
  readonly geometry: Geometry;
  readonly dirtySince: DirtySince;
  readonly volumes: readonly StoredVolume[];
}

/** The counts would miss the last commits before a power cut if the ring were not read. */
async function replayWithSsd({ cache }: Config, store: SqliteStore, cleanup: Cleanup): Promise<ReplayedLog> {
  const found = store.readState().run?.usesRing ? await findCacheDevice(cache.path, 'look', cleanup) : undefined;
  const ssd = found && 'header' in found && found.header.cacheId === cacheIdOf(store) ? found.device : undefined;
  return replayLog(store, store.geometry, ssd?.read.bind(ssd));
}

/** What the mapping says, without changing that or opening a volume. The caller holds the state folder's lock. */
export function readStoredSummary(config: Config, header?: Header): Promise<StoredSummary> {
  return withCleanup(async (cleanup) => {
    const store = cleanup.closing(await SqliteStore.open(mappingPath(config)));
    if (header) checkMappingMatches(config, store, header);
    const incomplete = new IncompleteVolumes(store);
    incomplete.add(await replayWithSsd(config, store, cleanup));
    const counts = await store.summarize();
    const records = new VolumeRecords(store);
    const volumes = records.all().map((record) => ({
      ...record,
      cachedBlocks: 0,
      zeroBlocks: 0,
      storedBytes: 0,
      ...counts.get(record.id),
      dirtyBlocks: Math.max(counts.get(record.id)?.dirtyBlocks ?? 0, incomplete.has(record.id) ? 1 : 0),
      isIncomplete: incomplete.has(record.id),
      samples: records.samplesOf(record.id),
      stranger: records.rejectedDiskOf(record.id),
    }));
    return { geometry: store.geometry, dirtySince: readDirtySince(store), volumes };
  });
}

/** For a caller that can do without a mapping that is missing, damaged or foreign. It passes any other error on. */
export function unlessRefused(error: unknown): undefined {
  if (!(error instanceof UserError)) throw error;
  return undefined;
}
