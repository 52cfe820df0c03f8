import { messageOf } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { Cleaners } from './cleaning/dirty-limit.js';
import type { Core } from './core.js';
import type { Alarm, EngineStatus, VolumeStatus } from './types.js';
import type { Volume } from './volume/volume-state.js';

/** How long a volume's error stays an alarm when nothing depends on it any more. */
const ERROR_ALARM_MS = 60_000;

export function alarmsOf(core: Core, cleaners: Cleaners): Alarm[] {
  const { device, journal } = core.ssd;
  const alarms: Alarm[] = [];
  if (device.failure !== undefined) {
    const message = `The cache device failed (${messageOf(device.failure)}). Nothing new is cached until a restart.`;
    alarms.push({ kind: 'cache_failed', message });
  }
  if (journal.failure !== undefined) {
    alarms.push({ kind: 'mapping_failed', message: `Cannot write ${messageOf(journal.failure)}. Writes may fail.` });
  }
  for (const volume of core.volumes) {
    const { lost, dirty } = core.table.tallies[volume.id];
    if (lost > 0) {
      const message = `The cache cannot read back ${formatSize(lost * core.blockBytes)} written to ${volume.name}.`;
      alarms.push({ kind: 'data_lost', volume: volume.name, message });
    }
    const { lostWrites, lastError } = volume.home;
    const isCleaningStuck = dirty > 0 && cleaners.of(volume).failure !== undefined;
    if (lastError && (lostWrites || isCleaningStuck || core.clock.nowMs() - lastError.atMs < ERROR_ALARM_MS)) {
      const reason = lostWrites ? `${lostWrites.message}. Every flush fails until a restart` : lastError.message;
      alarms.push({ kind: 'volume_failed', volume: volume.name, message: `Volume ${volume.name}: ${reason}.` });
    }
  }
  return alarms;
}

function volumeStatus(core: Core, volume: Volume): VolumeStatus {
  const { cached, dirty, lost } = core.table.tallies[volume.id];
  const nowMs = core.clock.nowMs();
  return {
    ...volume.counters,
    id: volume.id,
    name: volume.name,
    sizeBytes: volume.sizeBytes,
    cachedBlocks: cached,
    dirtyBlocks: dirty,
    lostBlocks: lost,
    oldestDirtyAgeMs: nowMs - (volume.windows.oldestSinceMs ?? nowMs),
    costs: volume.costs.measured(),
    device: volume.home.meter.snapshot(),
  };
}

export function statusOf(core: Core, cleaners: Cleaners): EngineStatus {
  const { table, ram } = core;
  const absentDirtyBlocks = new Map<number, number>();
  table.tallies.forEach(({ dirty }, id) => {
    if (dirty > 0 && !core.volumes.some((volume) => volume.id === id)) absentDirtyBlocks.set(id, dirty);
  });
  return {
    settings: core.settings,
    blockBytes: core.blockBytes,
    capacityBlocks: table.columns.entries,
    cachedBlocks: table.total.cached,
    dirtyBlocks: table.total.dirty,
    pinnedBlocks: table.total.pinned,
    ramBlocks: ram.usedFrames,
    ramCapacityBlocks: ram.frames,
    cacheDevice: core.ssd.device.meter.snapshot(),
    volumes: core.volumes.map((volume) => volumeStatus(core, volume)),
    absentDirtyBlocks,
    alarms: alarmsOf(core, cleaners),
  };
}
