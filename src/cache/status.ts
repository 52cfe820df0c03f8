import { messageOf } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { IoCosts } from '../policies/policy.js';
import type { Scheduler } from './cleaning/cleaners.js';
import { describeRefusals } from './cleaning/refusals.js';
import type { Alarm } from './core/alarms.js';
import type { DeviceCounters } from './core/meter.js';
import type { Settings } from './core/settings.js';
import type { Uses } from './parts.js';
import type { ReadAhead } from './prefetch/prefetcher.js';
import type { CountersBySource } from './prefetch/sources.js';
import type { WriteLimitStatus } from './ssd/write-limit.js';
import type { Volume, VolumeCounters } from './volume/volume.js';

export interface VolumeStatus extends VolumeCounters {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number;
  readonly cachedBlocks: number;
  readonly dirtyBlocks: number;
  /** Dirty blocks that the cache cannot read back. */
  readonly lostBlocks: number;
  readonly oldestDirtyAgeMs: number;
  readonly costs: IoCosts;
  readonly device: DeviceCounters;
  readonly readAhead: CountersBySource;
}

export interface EngineStatus {
  readonly settings: Settings;
  readonly blockBytes: number;
  /** Uncompressed, so `cachedBlocks` may be more. */
  readonly capacityBlocks: number;
  /** The room that the cached blocks take on the SSD. */
  readonly storedBytes: number;
  /** It rises as compression lets the cache hold more. */
  readonly dirtyLimitBlocks: number;
  /** Below 1 the mapping is still being loaded, and every count of blocks may be too low. */
  readonly loadedShare: number;
  readonly cachedBlocks: number;
  readonly dirtyBlocks: number;
  readonly pinnedBlocks: number;
  readonly ramBlocks: number;
  readonly ramCapacityBlocks: number;
  readonly cacheDevice: DeviceCounters;
  readonly writeLimit?: WriteLimitStatus;
  readonly volumes: readonly VolumeStatus[];
  /** Dirty blocks of volumes that the engine was not given, by volume id. */
  readonly absentDirtyBlocks: ReadonlyMap<number, number>;
  readonly alarms: readonly Alarm[];
}

type Used = Uses<'clock' | 'settings' | 'blockBytes' | 'volumes' | 'table' | 'ram' | 'ssd' | 'residency' | 'restorer'>;

/** How long a volume's error stays an alarm when nothing depends on it any more. */
const ERROR_ALARM_MS = 60_000;

export function alarmsOf(parts: Used, scheduler: Scheduler): Alarm[] {
  const { device, journal } = parts.ssd;
  const alarms: Alarm[] = [];
  if (device.failure !== undefined) {
    const message = `The cache device failed (${messageOf(device.failure)}). Nothing new is cached until a restart.`;
    alarms.push({ kind: 'cache_failed', message });
  }
  if (journal.failure !== undefined) {
    alarms.push({ kind: 'mapping_failed', message: `Cannot write ${messageOf(journal.failure)}. Writes may fail.` });
  }
  if (parts.restorer.failure !== undefined) {
    const effect = 'Part of each volume fails with EIO, and nothing new is cached or cleaned.';
    alarms.push({
      kind: 'mapping_failed',
      message: `${messageOf(parts.restorer.failure).replace('\n', ` ${effect} `)}`,
    });
  }
  for (const volume of parts.volumes) {
    const { lost, dirty } = parts.table.tallies[volume.id];
    if (lost > 0) {
      const message = `The cache cannot read back ${formatSize(lost * parts.blockBytes)} written to ${volume.name}.`;
      alarms.push({ kind: 'data_lost', volume: volume.name, message });
    }
    const { lostWrites, lastError } = volume.home;
    const isCleaningStuck = volume.refused.size > 0 || (dirty > 0 && scheduler.of(volume).failure !== undefined);
    if (lastError && (lostWrites || isCleaningStuck || parts.clock.nowMs() - lastError.atMs < ERROR_ALARM_MS)) {
      const reason = lostWrites ? `${lostWrites.message}. Every flush fails until a restart` : lastError.message;
      const where = volume.refused.size > 0 ? `; ${describeRefusals(volume)}` : '';
      alarms.push({ kind: 'volume_failed', volume: volume.name, message: `Volume ${volume.name}: ${reason}${where}.` });
    }
  }
  return alarms;
}

function volumeStatus(parts: Used, ahead: ReadAhead, volume: Volume): VolumeStatus {
  const { cached, dirty, lost } = parts.table.tallies[volume.id];
  const nowMs = parts.clock.nowMs();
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
    readAhead: ahead.countersOf(volume),
  };
}

export function statusOf(parts: Used, scheduler: Scheduler, ahead: ReadAhead): EngineStatus {
  const { table, ram } = parts;
  const gainedBlocks = parts.residency.capacity - parts.residency.plainCapacity;
  const absentDirtyBlocks = new Map<number, number>();
  table.tallies.forEach(({ dirty }, id) => {
    if (dirty > 0 && !parts.volumes.some((volume) => volume.id === id)) absentDirtyBlocks.set(id, dirty);
  });
  return {
    settings: parts.settings,
    blockBytes: parts.blockBytes,
    capacityBlocks: parts.ssd.pool.slots,
    storedBytes: parts.ssd.storedBytes,
    dirtyLimitBlocks: Math.floor(parts.settings.dirtyLimit * (parts.ssd.pool.slots + gainedBlocks)),
    loadedShare: parts.restorer.doneShare,
    cachedBlocks: table.total.cached,
    dirtyBlocks: table.total.dirty,
    pinnedBlocks: table.total.pinned,
    ramBlocks: ram.usedFrames,
    ramCapacityBlocks: ram.frames,
    cacheDevice: parts.ssd.device.meter.snapshot(),
    volumes: parts.volumes.map((volume) => volumeStatus(parts, ahead, volume)),
    absentDirtyBlocks,
    alarms: alarmsOf(parts, scheduler),
  };
}
