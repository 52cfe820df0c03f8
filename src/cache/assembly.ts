import { checksum } from '../base/io/checksum.js';
import { Columns, mostEntries } from '../mapping/columns.js';
import { Journal } from '../mapping/journal.js';
import { logRecovery, recoverJournal } from '../mapping/recovery.js';
import type { EngineParts } from './admin/engine-parts.js';
import { BatchCleaner } from './cleaning/batch.js';
import { Cleaner } from './cleaning/cleaner.js';
import { Cleaners } from './cleaning/cleaners.js';
import { SweepPlanner } from './cleaning/sweep-plan.js';
import type { EngineContext } from './core/context.js';
import { DeviceTimers } from './core/device-timers.js';
import { DisabledComponents } from './core/disabled-components.js';
import type { Settings } from './core/settings.js';
import { Tasks } from './core/tasks.js';
import { Admitter } from './fill/admitter.js';
import { Fetcher } from './fill/fetcher.js';
import { MAX_SUBREQUEST_BYTES } from './frontend/cached-volume.js';
import { mostCachedBlocks, usualBlocks } from './memory.js';
import type { EngineOptions } from './options.js';
import { Prefetcher } from './prefetch/prefetcher.js';
import { RamTier } from './ram/ram-tier.js';
import { Reader } from './read/reader.js';
import { MappingLoader } from './space/mapping-loader.js';
import { partitionedIfNeeded } from './space/partitioned.js';
import { SpaceManager } from './space/space-manager.js';
import { SsdReader } from './space/ssd-reader.js';
import { SsdJournalDevice } from './ssd/journal-device.js';
import { JournaledMapping } from './ssd/journaled-mapping.js';
import { SlotDevice } from './ssd/slot-device.js';
import { reserveSlots, SlotPool } from './ssd/slot-pool.js';
import { SsdTier } from './ssd/ssd-tier.js';
import { BlockTable } from './table/block-table.js';
import { Volume } from './volume/volume.js';

/** The mapping of a cache of up to 2 GiB is loaded before it serves. That of a larger one follows. */
const SEGMENTS_BEFORE_SERVING = 32;

export interface AssembledEngine extends EngineParts {
  readonly context: EngineContext & { settings: Settings };
  readonly prefetcher: Prefetcher;
  readonly reader: Reader;
}

/** Recovers the journal, builds the engine from the bottom layer up, and loads the mapping or the start of it. */
export async function assemble(options: EngineOptions): Promise<AssembledEngine> {
  const { geometry, clock, log, settings, store, timers = new DeviceTimers(clock) } = options;
  const { blockBytes, slots } = geometry;
  // The timer lies beneath the bypass, so that it still sees the requests that were given up.
  const device = new SlotDevice(
    timers.ssd.wrap(options.cacheDevice),
    geometry,
    options.checksum ?? checksum,
    options.codec,
  );
  const journalDevice = new SsdJournalDevice(device);
  const volumeIds = options.volumes.map(({ id }) => id);
  const recovered = await recoverJournal(store, geometry, journalDevice, volumeIds, options);
  logRecovery(log, recovered);

  const maxWriteBlocks = Math.ceil(Math.min(MAX_SUBREQUEST_BYTES / blockBytes, reserveSlots(slots, blockBytes) / 2));
  const disabled = new DisabledComponents(log);
  const context = { clock, log, timers, tasks: new Tasks(), disabled, settings, blockBytes, maxWriteBlocks };
  const volumes = options.volumes.map((given) => {
    const volume: Volume = new Volume(context, given, options.hints, {
      synced: () => mapping.journalSyncedBlocks(volume),
      lostWrites: () => options.onWritesLost?.(volume.id),
    });
    return volume;
  });

  const columns = new Columns(mostEntries(geometry), blockBytes);
  const mostBlocks = Math.min(options.mostBlocks ?? Number.POSITIVE_INFINITY, mostCachedBlocks(geometry));
  const table = new BlockTable(columns, usualBlocks(slots, mostBlocks), volumes, blockBytes, clock);
  const frames = Math.floor(options.memoryBytes / blockBytes);
  const ram = new RamTier(context, frames, options.createRamPolicy(frames), device.checksumOf);
  const journal = new Journal(columns, journalDevice, geometry, recovered, (keys) => mapping.markInDoubt(keys));
  const pool = new SlotPool(geometry, journal, device.bypass);
  const startsCold = options.startsColdAfterCrash ?? false;
  const mapping: JournaledMapping = new JournaledMapping(table, journal, pool, volumes, blockBytes, startsCold);
  const ssd = new SsdTier(context, table, device, pool, mapping);

  const createPolicy = partitionedIfNeeded(options.createSsdPolicy, options.volumes, options.adaptsShares ?? false);
  const space = new SpaceManager(context, table, ram, ssd, mapping, mostBlocks, createPolicy);
  const ssdReader = new SsdReader(table, ssd, space);
  const mappingLoader = new MappingLoader(context, store, table, pool, space);

  const admitter = new Admitter(context, volumes, table, ram, ssd, mapping, space);
  const fetcher = new Fetcher(blockBytes, table, ram, admitter);
  const prefetcher = new Prefetcher(context, volumes, table, ram, ssd, space.policy, fetcher, options);
  const reader = new Reader(context, table, ram, ssdReader, space, admitter, prefetcher);

  const planner = new SweepPlanner(context, table, ssd, space, volumes.length);
  const batches = new BatchCleaner(context, table, ssdReader, mapping, space);
  const byVolume = new Map(volumes.map((volume) => [volume, new Cleaner(context, volume, table, planner, batches)]));
  const cleaners = new Cleaners(byVolume, planner, mapping);

  const mostSegments = options.segmentsBeforeServing ?? SEGMENTS_BEFORE_SERVING;
  // After a failure of the SSD, the first FLUSH must know every block that is in doubt.
  if (mapping.ssdSyncFailed || store.segments <= mostSegments) await mappingLoader.loadAll();
  // One segment shows whether the mapping can be read at all. More would delay the start, as each touches new memory.
  else await mappingLoader.loadFirst(Math.min(mostSegments, 1));
  mapping.markInDoubt(recovered.unsyncedKeys);
  const tiers = { table, ram, ssd, mapping, space, ssdReader };
  return { ...tiers, context, volumes, mappingLoader, fetcher, prefetcher, reader, cleaners };
}
