import { crc32 } from 'node:zlib';
import { MAX_VOLUMES } from '../base/block-key.js';
import { NO_HINT } from '../base/hint.js';
import { checkSuspects } from '../mapping/consistency.js';
import { recoverMapping } from '../mapping/recovery.js';
import type { Parts } from './parts.js';
import { Tasks } from './tasks.js';
import { BlockTable } from './tiers/block-table.js';
import { Loader } from './tiers/loader.js';
import { RamTier } from './tiers/ram-tier.js';
import { Residency } from './tiers/residency.js';
import { restoreEntries } from './tiers/restore.js';
import { SlotDevice } from './tiers/slot-device.js';
import { SsdTier } from './tiers/ssd-tier.js';
import { PIECE_BYTES, reserveSlots } from './tuning.js';
import type { EngineOptions } from './types.js';
import { VolumeState } from './volume/volume-state.js';

/** Recovers the mapping, and builds the engine's parts around it. */
export async function assemble(options: EngineOptions): Promise<Parts> {
  const { geometry, clock, log, settings, store, hints = () => NO_HINT } = options;
  const { blockBytes, slots } = geometry;
  const checksum = options.checksum ?? ((block: Uint8Array): number => crc32(block));
  const device = new SlotDevice(options.cacheDevice, geometry, checksum, clock);
  const recovered = await recoverMapping(store, geometry, device, options.onRollBack);
  if (recovered.tornBlocks > 0) {
    log.warn({ blocks: recovered.tornBlocks }, 'rolled back unflushed blocks that the SSD did not keep');
  }
  const reserve = reserveSlots(slots, blockBytes);
  const volumes = options.volumes.map((given) => {
    const volume: VolumeState = new VolumeState(given, geometry, clock, hints, {
      synced: () => ssd.logSynced(volume),
      lostWrites: () => options.onWritesLost?.(volume.id),
    });
    return volume;
  });
  const byId = Array.from({ length: MAX_VOLUMES }, (_, id) => volumes.find((volume) => volume.id === id));
  const table = new BlockTable(recovered.columns, byId, clock);
  const frames = Math.floor(options.memoryBytes / blockBytes);
  const ram = new RamTier(frames, blockBytes, options.createRamPolicy(frames));
  const ssd = new SsdTier(table, device, store, recovered, reserve);
  const residency = new Residency(ssd, ram, slots - reserve, blockBytes, options.createSsdPolicy);
  restoreEntries(table, ssd, residency);
  checkSuspects(recovered.columns, recovered.suspects, (key) => table.find(key));
  const pieceBlocks = Math.ceil(Math.min(PIECE_BYTES / blockBytes, reserve / 2));
  const loader = new Loader(table, ssd, residency);
  return {
    clock,
    log,
    tasks: new Tasks(),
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
