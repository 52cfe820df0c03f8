import { withCleanup } from '../../base/async/cleanup.js';
import { UserError } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { SqliteStore } from '../../mapping/sqlite-store.js';
import type { Geometry } from '../../mapping/store.js';
import type { MappedBlocks } from '../../mapping/summary.js';
import type { RejectedDisk } from '../identity/read-fingerprints.js';
import type { Sample } from '../identity/samples.js';
import { type VolumeRecord, VolumeRecords } from '../identity/volume-records.js';
import type { Header } from '../ssd/header.js';
import { type DirtySince, readDirtySince } from './dirty-age.js';
import { checkMappingMatches, mappingPath } from './mapping-file.js';

export interface StoredVolume extends VolumeRecord, Readonly<MappedBlocks> {
  readonly samples: readonly Sample[];
  readonly stranger?: RejectedDisk;
}

export interface StoredSummary {
  readonly geometry: Geometry;
  readonly dirtySince: DirtySince;
  readonly volumes: readonly StoredVolume[];
}

/** What the mapping says, without changing it or opening a volume. The caller holds the state folder's lock. */
export function readStoredSummary(config: Config, header?: Header): Promise<StoredSummary> {
  return withCleanup(async (cleanup) => {
    const store = cleanup.closing(await SqliteStore.open(mappingPath(config)));
    if (header) checkMappingMatches(config, store, header);
    const counts = await store.summarize();
    const records = new VolumeRecords(store);
    const volumes = records.all().map((record) => ({
      ...record,
      cachedBlocks: 0,
      dirtyBlocks: 0,
      zeroBlocks: 0,
      storedBytes: 0,
      ...counts.get(record.id),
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
