import { compressionRatio } from '../../base/compression/codec.js';
import { VERSION } from '../../base/system/version.js';
import type { CountersBySource } from '../../cache/prefetch/sources.js';
import type { Config } from '../../config/schema.js';
import type { IoPath } from '../../devices/io-path.js';
import type { DeviceCounters } from '../../devices/io-timer.js';
import type { OpenCache } from '../setup/open-cache.js';
import {
  deviceReport,
  type IoReport,
  NO_FIGURES,
  type ReadAheadReport,
  type StatusReport,
  totalFigures,
  type VolumeReport,
  volumeFigures,
} from './status-report.js';
import { stripesReport } from './stripes-report.js';

function ioReport(ioPath: IoPath | undefined, counters: DeviceCounters | undefined): IoReport {
  return {
    io_path: ioPath?.io ?? null,
    direct_io: ioPath?.direct ?? null,
    device: counters ? deviceReport(counters) : null,
  };
}

function readAheadReport(counters: CountersBySource, blockBytes: number): Record<string, ReadAheadReport> {
  return Object.fromEntries(
    Object.entries(counters).map(([source, { fetchedBlocks, usedBlocks, wastedBlocks }]) => [
      source,
      {
        fetched_bytes: fetchedBlocks * blockBytes,
        used_bytes: usedBlocks * blockBytes,
        wasted_bytes: wastedBlocks * blockBytes,
      },
    ]),
  );
}

export function liveStatus(config: Config, cache: OpenCache, state: StatusReport['state']): StatusReport {
  const engine = cache.engine.status();
  const volumes = cache.volumes.records.all().map(({ id, name, sizeBytes }): VolumeReport => {
    const configured = config.volumes.find((volume) => volume.name === name);
    const status = engine.volumes.find((volume) => volume.id === id);
    const open = cache.volumes.open.find((volume) => volume.id === id);
    const absentBlocks = engine.absentDirtyBlocks.get(id) ?? 0;
    return {
      name,
      path: configured?.path ?? null,
      size_bytes: sizeBytes,
      read_only: configured?.readOnly ?? false,
      stripes: open?.stripes ? stripesReport(open.stripes) : null,
      ...(status && { read_ahead: readAheadReport(status.readAhead, engine.blockBytes) }),
      ...(status ? volumeFigures(status) : { ...NO_FIGURES, cached_blocks: absentBlocks, dirty_blocks: absentBlocks }),
      ...ioReport(open?.ioPath, status?.device),
    };
  });
  return {
    state,
    version: VERSION,
    pid: process.pid,
    uptime_ms: Math.round(1000 * process.uptime()),
    cache_path: config.cache.path,
    mode: engine.settings.mode,
    policy: config.cache.policy,
    dirty_limit: engine.settings.dirtyLimit,
    block_bytes: engine.blockBytes,
    capacity_blocks: engine.capacityBlocks,
    dirty_limit_blocks: engine.dirtyLimitBlocks,
    compression: engine.settings.compression,
    stored_bytes: engine.storedBytes,
    zero_blocks: engine.zeroBlocks,
    compression_ratio: compressionRatio(
      engine.cachedBlocks * engine.blockBytes,
      engine.zeroBlocks * engine.blockBytes,
      engine.storedBytes,
    ),
    mapping_loaded: engine.loadedShare,
    ...totalFigures(volumes),
    pinned_blocks: engine.pinnedBlocks,
    ram_blocks: engine.ramBlocks,
    ram_capacity_blocks: engine.ramCapacityBlocks,
    ssd_written_bytes: engine.cacheDevice.writtenBytes,
    write_limit: engine.writeLimit && {
      bytes_per_day: Math.round(engine.writeLimit.bytesPerDay),
      allowance_bytes: Math.round(engine.writeLimit.allowanceBytes),
      holds_back: engine.writeLimit.holdsBack,
    },
    ...ioReport(cache.ioPath, engine.cacheDevice),
    alarms: cache.alarms(),
    warnings: cache.warnings(),
    volumes,
  };
}
