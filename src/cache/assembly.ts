import { MAX_VOLUMES } from '../base/io/block-key.js';
import { checksum } from '../base/io/checksum.js';
import { Columns, mostEntries } from '../mapping/columns.js';
import { recoverTail } from '../mapping/recovery.js';
import { NO_HINT } from '../policies/hint.js';
import { Tasks } from './core/tasks.js';
import { mostCachedBlocks, usualBlocks } from './memory.js';
import type { EngineOptions } from './options.js';
import type { Parts } from './parts.js';
import { RamTier } from './ram/ram-tier.js';
import { Restorer } from './space/mapping-loader.js';
import { Partitioned, planPartitions } from './space/partitioned.js';
import { Residency } from './space/space-manager.js';
import { Loader } from './space/ssd-reader.js';
import { SlotDevice } from './ssd/slot-device.js';
import { SsdTier } from './ssd/ssd-tier.js';
import { BlockTable } from './table/block-table.js';
import { PIECE_BYTES, reserveSlots, SEGMENTS_BEFORE_SERVING } from './tuning.js';
import { Volume } from './volume/volume.js';

/** Recovers the mapping, or the start of a large one, and builds the engine's parts around it. */
export async function assemble(options: EngineOptions): Promise<Parts> {
  const { geometry, clock, log, settings, store, hints = () => NO_HINT } = options;
  const { blockBytes, slots } = geometry;
  const device = new SlotDevice(options.cacheDevice, geometry, options.checksum ?? checksum, options.codec, clock);
  const recovered = await recoverTail(store, geometry, device, options.onRollBack);
  if (recovered.tornBlocks > 0) {
    log.warn({ blocks: recovered.tornBlocks }, 'rolled back unflushed blocks that the SSD did not keep');
  }
  const reserve = reserveSlots(slots, blockBytes);
  const volumes = options.volumes.map((given) => {
    const volume: Volume = new Volume(given, geometry, clock, hints, {
      synced: () => ssd.logSynced(volume),
      lostWrites: () => options.onWritesLost?.(volume.id),
    });
    return volume;
  });
  const byId = Array.from({ length: MAX_VOLUMES }, (_, id) => volumes.find((volume) => volume.id === id));
  const columns = new Columns(mostEntries(geometry), blockBytes);
  const mostBlocks = Math.min(options.mostBlocks ?? Number.POSITIVE_INFINITY, mostCachedBlocks(geometry));
  const table = new BlockTable(columns, usualBlocks(slots, mostBlocks), byId, clock);
  const frames = Math.floor(options.memoryBytes / blockBytes);
  const ram = new RamTier(frames, blockBytes, options.createRamPolicy(frames));
  const ssd = new SsdTier(table, device, store, geometry, recovered, reserve, options.startsColdAfterCrash ?? false);
  const room = { reserveBlocks: reserve, plainBlocks: slots - reserve, mostBlocks };
  const { adaptsShares = false } = options;
  const plans = planPartitions(options.volumes, adaptsShares);
  const residency = new Residency(ssd, ram, room, (context) =>
    plans.some(({ least, most }) => least > 0 || most < 1) || (adaptsShares && plans.length > 1)
      ? new Partitioned(context, options.createSsdPolicy, plans, adaptsShares)
      : options.createSsdPolicy(context),
  );
  const tasks = new Tasks();
  const restorer = new Restorer(store, ssd, residency, tasks, clock);
  const mostSegments = options.segmentsBeforeServing ?? SEGMENTS_BEFORE_SERVING;
  // After a failure of the SSD, the first FLUSH must know every block that is in doubt.
  if (ssd.journal.isFrozen || store.segments <= mostSegments) await restorer.loadAll();
  // One shows whether the mapping can be read at all. Each touches new pages all over the index, which takes long.
  else await restorer.loadFirst(Math.min(mostSegments, 1));
  ssd.doubt(recovered.unsyncedKeys);
  const pieceBlocks = Math.ceil(Math.min(PIECE_BYTES / blockBytes, reserve / 2));
  const loader = new Loader(table, ssd, residency);
  return {
    clock,
    log,
    tasks,
    restorer,
    settings,
    blockBytes,
    pieceBlocks,
    volumes,
    table,
    ram,
    ssd,
    loader,
    residency,
  };
}
