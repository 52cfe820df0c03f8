import type { Operation, Tier } from '../../cache/volume/request.js';
import { LATENCY_BUCKETS, latencyQuantileMs } from '../../daemon/metrics/latency.js';
import type { RequestSeries } from '../../daemon/metrics/request-recorder.js';
import type { DeviceReport, StatusReport } from '../../daemon/status/status-report.js';
import type { ObjectReport } from '../../hints/protocol.js';
import type { Sample } from './sample.js';

/** Reads and writes per second. */
export interface Traffic {
  readonly hits: number;
  readonly misses: number;
  readonly writes: number;
}

/** Rates per second. `busy` is a share of the time. */
export interface DeviceLoad {
  readonly busy: number;
  readonly requests: number;
  readonly readBytes: number;
  readonly writtenBytes: number;
}

interface VolumeActivity extends Traffic {
  readonly name: string;
  readonly dirtyBytes: number;
  readonly disk: DeviceLoad;
}

export interface LatencyActivity {
  readonly operation: Operation;
  /** Reads only. */
  readonly tier?: Tier;
  readonly perSecond: number;
  readonly medianMs?: number;
  readonly p99Ms?: number;
}

interface ObjectActivity extends Traffic {
  readonly object: ObjectReport;
  /** How many of its requests were waiting for the disk, on average. */
  readonly waiting: number;
}

/** What happened between two samples. */
export interface Activity {
  readonly status: StatusReport;
  readonly ssd: DeviceLoad;
  readonly volumes: readonly VolumeActivity[];
  readonly latencies: readonly LatencyActivity[];
  /** Busiest first; idle ones are left out. */
  readonly objects: readonly ObjectActivity[];
}

const LATENCY_ROWS: readonly { operation: Operation; tier?: Tier }[] = [
  { operation: 'read', tier: 'ram' },
  { operation: 'read', tier: 'ssd' },
  { operation: 'read', tier: 'volume' },
  { operation: 'write' },
  { operation: 'flush' },
];

function bucketCounts(all: readonly RequestSeries[], operation: Operation, tier?: Tier): number[] {
  const chosen = all.filter((series) => series.operation === operation && series.tier === (tier ?? series.tier));
  return Array.from({ length: LATENCY_BUCKETS }, (_, bucket) =>
    chosen.reduce((sum, { counts }) => sum + counts[bucket], 0),
  );
}

/** Both samples come from the same run of the daemon. */
export function activityBetween(before: Sample, after: Sample): Activity {
  const seconds = Math.max(1, after.status.uptime_ms - before.status.uptime_ms) / 1000;
  const rate = <Key extends string>(from: Record<Key, number>, to: Record<Key, number>, key: Key): number =>
    Math.max(0, to[key] - from[key]) / seconds;
  type Counts = Record<'read_hits' | 'read_misses' | 'writes', number>;
  const traffic = (from: Counts, to: Counts): Traffic => ({
    hits: rate(from, to, 'read_hits'),
    misses: rate(from, to, 'read_misses'),
    writes: rate(from, to, 'writes'),
  });
  const load = (from: DeviceReport | null, to: DeviceReport | null): DeviceLoad => {
    const of = (key: keyof DeviceReport): number => (from && to ? rate(from, to, key) : 0);
    return {
      busy: Math.min(1, of('busy_ms') / 1000),
      requests: of('reads') + of('writes'),
      readBytes: of('read_bytes'),
      writtenBytes: of('written_bytes'),
    };
  };

  const volumes = after.status.volumes.map((volume, index): VolumeActivity => {
    const earlier = before.status.volumes[index];
    const dirtyBytes = volume.dirty_blocks * after.status.block_bytes;
    return { name: volume.name, dirtyBytes, ...traffic(earlier, volume), disk: load(earlier.device, volume.device) };
  });
  const latencies = LATENCY_ROWS.map((row): LatencyActivity => {
    const earlier = bucketCounts(before.requests, row.operation, row.tier);
    const counts = bucketCounts(after.requests, row.operation, row.tier).map((count, index) => count - earlier[index]);
    const perSecond = counts.reduce((sum, count) => sum + count) / seconds;
    return { ...row, perSecond, medianMs: latencyQuantileMs(counts, 0.5), p99Ms: latencyQuantileMs(counts, 0.99) };
  });
  const earlierObjects = new Map(before.objects.map((object) => [object.name, object]));
  const requestsOf = ({ hits, misses, writes }: Traffic): number => hits + misses + writes;
  const objects = after.objects
    .map((object): ObjectActivity => {
      const earlier = earlierObjects.get(object.name) ?? object;
      return { object, ...traffic(earlier, object), waiting: rate(earlier, object, 'hdd_seconds') };
    })
    .filter((object) => requestsOf(object) > 0)
    .sort((a, b) => requestsOf(b) - requestsOf(a));
  return { status: after.status, ssd: load(before.status.device, after.status.device), volumes, latencies, objects };
}
