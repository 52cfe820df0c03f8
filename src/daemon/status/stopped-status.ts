import { withCleanup } from '../../base/async/cleanup.js';
import { compressionRatio } from '../../base/compression/codec.js';
import { VERSION } from '../../base/system/version.js';
import { planMemory } from '../../config/memory-plan.js';
import type { Config } from '../../config/schema.js';
import { findCacheDevice } from '../ssd/cache-device.js';
import { readCrashWarnings } from '../state/crash-record.js';
import { dirtyAgeMs } from '../state/dirty-age.js';
import { requireMapping } from '../state/mapping-file.js';
import { lockState } from '../state/state-lock.js';
import { readStoredSummary, type StoredSummary } from '../state/stored-summary.js';
import { type IoReport, NO_FIGURES, type StatusReport, totalFigures, type VolumeReport } from './status-report.js';
import { examineVolumes } from './stopped-volumes.js';

const NOT_OPEN: IoReport = { io_path: null, direct_io: null, device: null };

function readUnderLock(config: Config): Promise<{ summary: StoredSummary; failure?: string }> {
  return withCleanup(async (cleanup) => {
    requireMapping(config);
    cleanup.add(await lockState(config.stateDir));
    const found = await findCacheDevice(config.cache.path, 'look', cleanup);
    if ('header' in found) return { summary: await readStoredSummary(config, found.header) };
    return { summary: await readStoredSummary(config), failure: found.failure };
  });
}

/** It may move the journal's end into SQLite, but changes no entry. It has let go of the lock by the time it reads the volumes, so a slow one holds up no start. */
export async function stoppedStatus(config: Config): Promise<StatusReport> {
  const { summary, failure } = await readUnderLock(config);
  const { geometry } = summary;
  const { alarms, warnings } = await examineVolumes(config, summary);
  if (failure) alarms.unshift({ kind: 'cache_failed', message: failure });
  const volumes = summary.volumes.map(({ id, name, sizeBytes, cachedBlocks, dirtyBlocks }): VolumeReport => {
    const configured = config.volumes.find((volume) => volume.name === name);
    return {
      name,
      path: configured?.path ?? null,
      size_bytes: sizeBytes,
      read_only: configured?.readOnly ?? false,
      stripes: null,
      ...NO_FIGURES,
      cached_blocks: cachedBlocks,
      dirty_blocks: dirtyBlocks,
      oldest_dirty_age_ms: dirtyBlocks > 0 ? dirtyAgeMs(summary.dirtySince, id) : 0,
      lost_blocks: failure ? dirtyBlocks : 0,
      ...NOT_OPEN,
    };
  });
  const { settings } = config.cache;
  const total = totalFigures(volumes);
  const storedBytes = summary.volumes.reduce((sum, volume) => sum + volume.storedBytes, 0);
  const zeroBlocks = summary.volumes.reduce((sum, volume) => sum + volume.zeroBlocks, 0);
  const gainedBlocks = Math.max(0, total.cached_blocks - zeroBlocks - storedBytes / geometry.blockBytes);
  return {
    state: 'stopped',
    version: VERSION,
    pid: null,
    uptime_ms: 0,
    cache_path: config.cache.path,
    mode: settings.mode,
    policy: config.cache.policy,
    dirty_limit: settings.dirtyLimit,
    block_bytes: geometry.blockBytes,
    capacity_blocks: geometry.slots,
    dirty_limit_blocks: Math.floor(settings.dirtyLimit * (geometry.slots + gainedBlocks)),
    compression: settings.compression,
    stored_bytes: storedBytes,
    zero_blocks: zeroBlocks,
    compression_ratio: compressionRatio(
      total.cached_blocks * geometry.blockBytes,
      zeroBlocks * geometry.blockBytes,
      storedBytes,
    ),
    mapping_loaded: 1,
    ...total,
    pinned_blocks: 0,
    ram_blocks: 0,
    ram_capacity_blocks: Math.floor(planMemory(config, geometry).ramTierBytes / geometry.blockBytes),
    ssd_written_bytes: 0,
    ...NOT_OPEN,
    alarms,
    warnings: [...readCrashWarnings(config.stateDir)(), ...warnings],
    volumes,
  };
}
