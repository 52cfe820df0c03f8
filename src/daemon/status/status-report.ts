import type { UserError, Warning } from '../../base/errors.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { Mode, Settings } from '../../cache/core/settings.js';
import type { WriteLimitStatus } from '../../cache/ssd/write-limit.js';
import type { VolumeStatus } from '../../cache/status.js';
import type { DeviceCounters } from '../../devices/io-timer.js';
import type { BenefitReport, WearReport } from './benefit-report.js';
import type { StripesReport } from './stripes-report.js';

export interface DeviceReport {
  readonly reads: number;
  readonly read_bytes: number;
  readonly writes: number;
  readonly written_bytes: number;
  readonly flushes: number;
  readonly errors: number;
  readonly busy_ms: number;
}

/** Figures that each volume has, and that the whole cache has as their sum. Counts start again with the daemon. */
export interface Figures {
  readonly cached_blocks: number;
  readonly dirty_blocks: number;
  readonly lost_blocks: number;
  readonly oldest_dirty_age_ms: number;
  readonly read_hits: number;
  readonly ram_hits: number;
  readonly ssd_hits: number;
  readonly read_misses: number;
  readonly writes: number;
  readonly checksum_errors: number;
}

/** How a device is reached. The fields are null while no daemon has it open. */
export interface IoReport {
  readonly io_path: string | null;
  readonly direct_io: boolean | null;
  readonly device: DeviceReport | null;
}

export interface ReadAheadReport {
  readonly fetched_bytes: number;
  readonly used_bytes: number;
  readonly wasted_bytes: number;
}

export interface VolumeReport extends Figures, IoReport {
  readonly name: string;
  /** Null for a volume that has left the configuration. */
  readonly path: string | null;
  readonly size_bytes: number;
  readonly read_only: boolean;
  /** Null if none are known, or the volume is not open. */
  readonly stripes: StripesReport | null;
  /** By source, while the volume is open. */
  readonly read_ahead?: Readonly<Record<string, ReadAheadReport>>;
}

/** Only `status` and `doctor` find the further kinds, as they need a look at the host or no daemon. */
export interface AlarmReport extends Omit<Alarm, 'kind'> {
  readonly kind: Alarm['kind'] | 'not_served' | 'start_refused';
  readonly remedy?: string;
}

export function refusalAlarm({ problem, remedy }: UserError): AlarmReport {
  return { kind: 'start_refused', message: problem, remedy };
}

/** The cache's part of what `status --json` prints. */
export interface StatusReport extends Figures, IoReport {
  /** 'maintenance': a command such as `drain` has the cache open, and no client is served. */
  readonly state: 'serving' | 'maintenance' | 'stopped';
  /** The daemon's, or with none running the command's. A daemon older than 0.3.0 gives none. */
  readonly version?: string;
  readonly pid: number | null;
  readonly uptime_ms: number;
  readonly cache_path: string;
  readonly mode: Mode;
  readonly policy: string;
  readonly dirty_limit: number;
  readonly dirty_limit_blocks: number;
  readonly block_bytes: number;
  /** Uncompressed, so `cached_blocks` may be more. */
  readonly capacity_blocks: number;
  readonly compression: Settings['compression'];
  /** The room that the cached blocks take on the SSD. */
  readonly stored_bytes: number;
  /** The cached blocks of zeroes, which take no room and are left out of the ratio. Older daemons do not say. */
  readonly zero_blocks?: number;
  readonly compression_ratio: number | null;
  /** From 0 to 1. Until it is 1, the counts of blocks are too low. */
  readonly mapping_loaded: number;
  readonly pinned_blocks: number;
  readonly ram_blocks: number;
  readonly ram_capacity_blocks: number;
  readonly ssd_written_bytes: number;
  /** These three are there only while a daemon serves. The drain is one on idle disks. */
  readonly drain_estimate_ms?: number;
  readonly benefit?: BenefitReport;
  readonly ssd_wear?: WearReport;
  /** Only while a daemon holds the SSD to one. */
  readonly write_limit?: {
    readonly bytes_per_day: number;
    readonly allowance_bytes: number;
    readonly holds_back: WriteLimitStatus['holdsBack'];
  };
  readonly alarms: readonly AlarmReport[];
  readonly warnings?: readonly Warning[];
  readonly volumes: readonly VolumeReport[];
}

/** During an upgrade a command may ask a daemon of the first release, which does not compress. */
export function withNewerFields(report: StatusReport): StatusReport {
  if (report.compression !== undefined) return report;
  return {
    ...report,
    dirty_limit_blocks: Math.floor(report.dirty_limit * report.capacity_blocks),
    compression: 'off',
    stored_bytes: report.cached_blocks * report.block_bytes,
    compression_ratio: null,
    mapping_loaded: 1,
  };
}

export const NO_FIGURES: Figures = {
  cached_blocks: 0,
  dirty_blocks: 0,
  lost_blocks: 0,
  oldest_dirty_age_ms: 0,
  read_hits: 0,
  ram_hits: 0,
  ssd_hits: 0,
  read_misses: 0,
  writes: 0,
  checksum_errors: 0,
};

export function deviceReport(device: DeviceCounters): DeviceReport {
  return {
    reads: device.reads,
    read_bytes: device.readBytes,
    writes: device.writes,
    written_bytes: device.writtenBytes,
    flushes: device.flushes,
    errors: device.errors,
    busy_ms: Math.round(device.busyMs),
  };
}

export function volumeFigures(volume: VolumeStatus): Figures {
  return {
    cached_blocks: volume.cachedBlocks,
    dirty_blocks: volume.dirtyBlocks,
    lost_blocks: volume.lostBlocks,
    oldest_dirty_age_ms: Math.round(volume.oldestDirtyAgeMs),
    read_hits: volume.ramHits + volume.ssdHits,
    ram_hits: volume.ramHits,
    ssd_hits: volume.ssdHits,
    read_misses: volume.readMisses,
    writes: volume.writes,
    checksum_errors: volume.checksumErrors,
  };
}

export function totalFigures(volumes: readonly Figures[]): Figures {
  const total = { ...NO_FIGURES };
  for (const volume of volumes) {
    for (const name of Object.keys(total) as (keyof Figures)[]) {
      total[name] = name === 'oldest_dirty_age_ms' ? Math.max(total[name], volume[name]) : total[name] + volume[name];
    }
  }
  return total;
}
