import { compressionRatio } from '../../base/compression/codec.js';
import { ALARM_KINDS } from '../../cache/core/alarms.js';
import type { ReadAheadCounters } from '../../cache/prefetch/sources.js';
import type { EngineStatus, VolumeStatus } from '../../cache/status.js';
import type { DeviceCounters } from '../../devices/io-timer.js';
import type { Labels, Sample, ScrapedMetric } from './scraped.js';

type Status = () => EngineStatus;
/** Names a volume that the engine was not given. */
export type NameOf = (volumeId: number) => string;

function cacheMetrics(status: Status): ScrapedMetric[] {
  const bytes = (name: string, help: string, blocksIn: (now: EngineStatus) => number): ScrapedMetric => ({
    name,
    help,
    read: () => Math.floor(blocksIn(status())) * status().blockBytes,
  });
  return [
    bytes('capacity_bytes', 'What the SSD cache can hold uncompressed.', (now) => now.capacityBlocks),
    { name: 'stored_bytes', help: 'The room that cached data takes on the SSD.', read: () => status().storedBytes },
    {
      name: 'compression_ratio',
      help: 'Cached data, other than blocks of zeroes, for each byte of room that it takes.',
      read: (): number => {
        const { cachedBlocks, zeroBlocks, blockBytes, storedBytes } = status();
        return compressionRatio(cachedBlocks * blockBytes, zeroBlocks * blockBytes, storedBytes) ?? 1;
      },
    },
    {
      name: 'mapping_loaded_ratio',
      help: 'How much of the mapping is loaded. Below 1, the amounts of cached and dirty data are too low.',
      read: () => status().loadedShare,
    },
    bytes('pinned_bytes', 'Cached data that is pinned.', (now) => now.pinnedBlocks),
    bytes('ram_bytes', 'Data in the RAM tier.', (now) => now.ramBlocks),
    bytes('ram_capacity_bytes', 'What the RAM tier can hold.', (now) => now.ramCapacityBlocks),
    bytes('dirty_limit_bytes', 'Dirty data at which writers are slowed.', (now) => now.dirtyLimitBlocks),
    {
      name: 'max_dirty_age_seconds',
      help: 'The configured limit on the age of dirty data.',
      read: () => status().settings.maxDirtyAgeMs / 1000,
    },
    {
      name: 'write_limit_bytes',
      help: 'What may be written to the SSD in a day, or 0 for no limit.',
      read: () => status().writeLimit?.bytesPerDay ?? 0,
    },
    {
      name: 'write_allowance_bytes',
      help: 'What the write limit allows now. Below zero, only write-back writes reach the SSD, for a while.',
      read: () => status().writeLimit?.allowanceBytes ?? 0,
    },
  ];
}

function volumeMetrics(status: Status, nameOf: NameOf): ScrapedMetric[] {
  const labelled = (
    name: string,
    help: string,
    labelNames: string[],
    samplesOf: (volume: VolumeStatus) => Sample[],
  ): ScrapedMetric => ({
    name,
    help,
    labelNames: ['volume', ...labelNames],
    read: () =>
      status().volumes.flatMap((volume) =>
        samplesOf(volume).map(([labels, value]): Sample => [{ volume: volume.name, ...labels }, value]),
      ),
  });
  const plain = (name: string, help: string, valueIn: (volume: VolumeStatus) => number): ScrapedMetric =>
    labelled(name, help, [], (volume) => [[{}, valueIn(volume)]]);
  const bytes = (name: string, help: string, blocksIn: (volume: VolumeStatus) => number): ScrapedMetric =>
    plain(name, help, (volume) => blocksIn(volume) * status().blockBytes);
  const bySource = (name: string, help: string, field: keyof ReadAheadCounters): ScrapedMetric =>
    labelled(name, help, ['source'], ({ readAhead }) =>
      Object.entries(readAhead).map(([source, counters]) => [{ source }, counters[field] * status().blockBytes]),
    );
  // A missing volume's writes are still on the SSD, which must not look safe to remove.
  const withAbsent = (metric: ScrapedMetric): ScrapedMetric => ({
    ...metric,
    read: () => [
      ...(metric.read() as Sample[]),
      ...[...status().absentDirtyBlocks].map(
        ([id, blocks]): Sample => [{ volume: nameOf(id) }, blocks * status().blockBytes],
      ),
    ],
  });
  return [
    labelled('read_hits_total', 'Reads served without waiting for the volume.', ['tier'], (volume) => [
      [{ tier: 'ram' }, volume.ramHits],
      [{ tier: 'ssd' }, volume.ssdHits],
    ]),
    plain('read_misses_total', 'Reads that waited for the volume.', (volume) => volume.readMisses),
    plain('writes_total', "Clients' writes.", (volume) => volume.writes),
    plain('flushes_total', "Clients' flushes.", (volume) => volume.flushes),
    plain('volume_size_bytes', 'The size of the volume.', (volume) => volume.sizeBytes),
    withAbsent(bytes('cached_bytes', 'Data on the SSD.', (volume) => volume.cachedBlocks)),
    withAbsent(bytes('dirty_bytes', 'Data on the SSD that the volume lacks.', (volume) => volume.dirtyBlocks)),
    bytes('lost_bytes', 'Dirty data that the SSD cannot read back.', (volume) => volume.lostBlocks),
    plain('oldest_dirty_age_seconds', 'The age of the oldest dirty data.', (volume) => volume.oldestDirtyAgeMs / 1000),
    bytes('admitted_bytes_total', 'Data admitted to the SSD.', (volume) => volume.admittedBlocks),
    bytes('evicted_bytes_total', 'Data evicted from the SSD.', (volume) => volume.evictedBlocks),
    bytes('bypassed_bytes_total', 'Data read or written but not admitted.', (volume) => volume.bypassedBlocks),
    bytes('prefetched_bytes_total', 'Data read before a client asked.', (volume) => volume.prefetchedBlocks),
    bySource('read_ahead_bytes_total', 'Data read ahead, by what proposed it.', 'fetchedBlocks'),
    bySource('read_ahead_used_bytes_total', 'Data read ahead that a client then asked for.', 'usedBlocks'),
    bySource('read_ahead_wasted_bytes_total', 'Data read ahead that left the cache unused.', 'wastedBlocks'),
    bytes('cleaned_bytes_total', 'Dirty data written to the volume.', (volume) => volume.cleanedBlocks),
    plain('checksum_errors_total', 'Cached blocks that failed their checksum.', (volume) => volume.checksumErrors),
    plain('throttled_seconds_total', 'Time writers waited at the dirty limit.', (volume) => volume.throttledMs / 1000),
    labelled('io_cost_seconds', 'What the policy takes one random I/O to cost.', ['tier', 'operation'], ({ costs }) => [
      [{ tier: 'ssd', operation: 'read' }, costs.ssdReadMs / 1000],
      [{ tier: 'ssd', operation: 'write' }, costs.ssdWriteMs / 1000],
      [{ tier: 'volume', operation: 'read' }, costs.backingReadMs / 1000],
      [{ tier: 'volume', operation: 'write' }, costs.backingWriteMs / 1000],
    ]),
  ];
}

function deviceMetrics(
  tier: 'ssd' | 'volume',
  devices: () => readonly (readonly [Labels, DeviceCounters])[],
): ScrapedMetric[] {
  const device = tier === 'ssd' ? 'the SSD' : 'the volume';
  const labelNames = tier === 'ssd' ? [] : ['volume'];
  const plain = (name: string, help: string, valueIn: (counters: DeviceCounters) => number): ScrapedMetric => ({
    name: `${tier}_${name}`,
    help,
    labelNames,
    read: () => devices().map(([labels, counters]) => [labels, valueIn(counters)]),
  });
  const byOperation = (name: string, help: string, fields: Record<string, keyof DeviceCounters>): ScrapedMetric => ({
    name: `${tier}_${name}`,
    help,
    labelNames: [...labelNames, 'operation'],
    read: () =>
      devices().flatMap(([labels, counters]) =>
        Object.entries(fields).map(([operation, field]): Sample => [{ ...labels, operation }, counters[field]]),
      ),
  });
  return [
    byOperation('io_total', `Requests sent to ${device}.`, { read: 'reads', write: 'writes', flush: 'flushes' }),
    byOperation('io_bytes_total', `Bytes moved to and from ${device}.`, { read: 'readBytes', write: 'writtenBytes' }),
    plain('errors_total', `Requests that ${device} failed.`, (counters) => counters.errors),
    plain('busy_seconds_total', `Time with a request in flight on ${device}.`, (counters) => counters.busyMs / 1000),
  ];
}

export function engineMetrics(status: Status, nameOf: NameOf): ScrapedMetric[] {
  return [
    ...cacheMetrics(status),
    ...volumeMetrics(status, nameOf),
    ...deviceMetrics('ssd', () => [[{}, status().cacheDevice]]),
    ...deviceMetrics('volume', () => status().volumes.map(({ name, device }) => [{ volume: name }, device])),
    {
      name: 'alarms',
      help: 'Alarms that are raised.',
      labelNames: ['kind'],
      read: () => ALARM_KINDS.map((kind) => [{ kind }, status().alarms.filter((alarm) => alarm.kind === kind).length]),
    },
  ];
}
