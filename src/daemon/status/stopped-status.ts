import { withCleanup } from '../../base/cleanup.js';
import type { Alarm } from '../../cache/types.js';
import { planMemory } from '../../config/memory-plan.js';
import type { Config } from '../../config/schema.js';
import { findCacheDevice } from '../setup/cache-device.js';
import { requireMapping } from '../setup/mapping-file.js';
import { lockState } from '../setup/state-lock.js';
import { type IoReport, NO_FIGURES, type StatusReport, totalFigures, type VolumeReport } from './status-report.js';
import { readStoredSummary } from './stored-summary.js';

const NOT_OPEN: IoReport = { io_path: null, direct_io: null, device: null };

/** Reads the mapping and the cache's header. It changes neither, and opens no volume. */
export function stoppedStatus(config: Config): Promise<StatusReport> {
  return withCleanup(async (cleanup) => {
    requireMapping(config);
    cleanup.add(await lockState(config.stateDir));
    const found = await findCacheDevice(config.cache.path, 'look', cleanup);
    const { geometry, volumes: stored } = await readStoredSummary(config, 'header' in found ? found.header : undefined);
    const alarms: Alarm[] = 'failure' in found ? [{ kind: 'cache_failed', message: found.failure }] : [];
    const volumes = stored.map(({ name, sizeBytes, cachedBlocks, dirtyBlocks }): VolumeReport => {
      const configured = config.volumes.find((volume) => volume.name === name);
      if (!configured && dirtyBlocks > 0) {
        const message = `Volume "${name}" has dirty data, but is no longer in the configuration.`;
        alarms.push({ kind: 'volume_failed', volume: name, message });
      }
      return {
        name,
        path: configured?.path ?? null,
        size_bytes: sizeBytes,
        read_only: configured?.readOnly ?? false,
        ...NO_FIGURES,
        cached_blocks: cachedBlocks,
        dirty_blocks: dirtyBlocks,
        lost_blocks: 'failure' in found ? dirtyBlocks : 0,
        ...NOT_OPEN,
      };
    });
    return {
      state: 'stopped',
      pid: null,
      uptime_ms: 0,
      cache_path: config.cache.path,
      mode: config.cache.settings.mode,
      policy: config.cache.policy,
      dirty_limit: config.cache.settings.dirtyLimit,
      block_bytes: geometry.blockBytes,
      capacity_blocks: geometry.slots,
      ...totalFigures(volumes),
      pinned_blocks: 0,
      ram_blocks: 0,
      ram_capacity_blocks: Math.floor(planMemory(config, geometry).ramTierBytes / geometry.blockBytes),
      ssd_written_bytes: 0,
      ...NOT_OPEN,
      alarms,
      volumes,
    };
  });
}
