import { messageOf } from '../base/errors.js';
import { MAX_VOLUMES } from '../base/io/block-key.js';
import { formatSize } from '../base/units.js';
import type { DeviceCounters } from '../devices/io-timer.js';
import type { IoCosts } from '../policies/policy.js';
import type { AssembledEngine } from './assembly.js';
import type { Alarm } from './core/alarms.js';
import type { Settings } from './core/settings.js';
import type { CountersBySource } from './prefetch/sources.js';
import type { WriteLimitStatus } from './ssd/write-limit.js';
import type { VolumeCounters } from './volume/counters.js';
import type { Volume } from './volume/volume.js';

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
  /** The cached blocks of zeroes, which take no room. */
  readonly zeroBlocks: number;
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

/** How long a volume's error stays an alarm when nothing depends on it any more. */
const ERROR_ALARM_MS = 60_000;

export function alarmsOf(parts: AssembledEngine): Alarm[] {
  const { context, ssd, mapping, mappingLoader } = parts;
  const alarms: Alarm[] = [];
  if (ssd.failure !== undefined) {
    const message = `The cache device failed (${messageOf(ssd.failure)}). Nothing new is cached until a restart.`;
    alarms.push({ kind: 'cache_failed', message });
  }
  if (mapping.failure !== undefined) {
    alarms.push({ kind: 'mapping_failed', message: `Cannot write ${messageOf(mapping.failure)}. Writes may fail.` });
  }
  if (mappingLoader.failure !== undefined) {
    const effect = 'Part of each volume fails with EIO, and nothing new is cached or cleaned.';
    alarms.push({ kind: 'mapping_failed', message: messageOf(mappingLoader.failure).replace('\n', ` ${effect} `) });
  }
  return [...alarms, ...parts.volumes.flatMap((volume) => volumeAlarms(parts, volume)), ...context.disabled.alarms()];
}

function volumeAlarms({ context, table, cleaners }: AssembledEngine, volume: Volume): Alarm[] {
  const alarms: Alarm[] = [];
  const { lost } = table.countsOf(volume.id);
  if (lost > 0) {
    const message = `The cache cannot read back ${formatSize(lost * context.blockBytes)} written to ${volume.name}.`;
    alarms.push({ kind: 'data_lost', volume: volume.name, message });
  }
  const { lostWrites, lastError } = volume.backing;
  const cleaner = cleaners.of(volume);
  if (lastError && (lostWrites || cleaner.isStuck || context.clock.nowMs() - lastError.atMs < ERROR_ALARM_MS)) {
    const reason = lostWrites ? `${lostWrites.message}. Every flush fails until a restart` : lastError.message;
    const message = `Volume ${volume.name}: ${reason}${cleaner.describeUnwritable()}.`;
    alarms.push({ kind: 'volume_failed', volume: volume.name, message });
  }
  return alarms;
}

function volumeStatus({ context, table, prefetcher }: AssembledEngine, volume: Volume): VolumeStatus {
  const { cached, dirty, lost } = table.countsOf(volume.id);
  const nowMs = context.clock.nowMs();
  return {
    ...volume.counters,
    id: volume.id,
    name: volume.name,
    sizeBytes: volume.sizeBytes,
    cachedBlocks: cached,
    dirtyBlocks: dirty,
    lostBlocks: lost,
    oldestDirtyAgeMs: nowMs - (table.dirtyWindowsOf(volume).oldestSinceMs ?? nowMs),
    costs: volume.costs.measured(),
    device: volume.backing.timer.snapshot(),
    readAhead: prefetcher.countersOf(volume),
  };
}

export function statusOf(parts: AssembledEngine): EngineStatus {
  const { context, volumes, table, ram, ssd, space } = parts;
  const absentDirtyBlocks = new Map<number, number>();
  for (let id = 0; id < MAX_VOLUMES; id++) {
    const { dirty } = table.countsOf(id);
    if (dirty > 0 && !volumes.some((volume) => volume.id === id)) absentDirtyBlocks.set(id, dirty);
  }
  return {
    settings: context.settings,
    blockBytes: context.blockBytes,
    capacityBlocks: ssd.slots,
    storedBytes: ssd.storedBytes,
    zeroBlocks: ssd.zeroBlocks,
    dirtyLimitBlocks: Math.floor(context.settings.dirtyLimit * (ssd.slots + space.dataCapacity - space.plainCapacity)),
    loadedShare: parts.mappingLoader.doneShare,
    cachedBlocks: table.total.cached,
    dirtyBlocks: table.total.dirty,
    pinnedBlocks: table.total.pinned,
    ramBlocks: ram.usedFrames,
    ramCapacityBlocks: ram.frames,
    cacheDevice: ssd.counters,
    writeLimit: ssd.writeLimitStatus,
    volumes: volumes.map((volume) => volumeStatus(parts, volume)),
    absentDirtyBlocks,
    alarms: alarmsOf(parts),
  };
}
