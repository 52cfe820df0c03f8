import { formatDuration, formatSize } from '../../base/units.js';
import { READ_AHEAD_SOURCES } from '../../cache/prefetch/sources.js';
import type {
  AlarmReport,
  Figures,
  IoReport,
  ReadAheadReport,
  StatusReport,
} from '../../daemon/status/status-report.js';
import { describeStripes } from '../../daemon/status/stripes-report.js';
import type { HostStatus } from '../../host/status/host-status.js';
import { benefitRows, drainText, wearText } from './benefit-text.js';
import { formatCount } from './status-line.js';
import { formatTable } from './terminal.js';

const NEXT_STEP: Partial<Record<AlarmReport['kind'], string>> = {
  cache_failed: 'Reads and writes go to the volumes. Mend or replace the cache device, then restart.',
  mapping_failed: "Check that state_dir's disk works and has free space.",
  volume_failed: 'Its dirty data stays in the cache. Mend the volume, then run `thermocline drain`.',
  volume_slow: 'Look for a rebuild, throttling or a failing disk.',
  volume_hung: 'Check the disk and its connection. See docs/recovery.md#a-disk-hangs.',
  cache_slow: 'Check its health and temperature, and what else uses it.',
  cache_hung: 'Check the SSD. See docs/recovery.md#a-disk-hangs.',
  mapping_slow: "Check state_dir's disk, and what else uses it.",
  mapping_hung: "Check state_dir's disk. See docs/recovery.md#a-disk-hangs.",
  component_disabled: 'The data is safe, but the cache may help less. Report the log, and restart when it suits you.',
  data_lost: '`thermocline lost` lists the ranges.',
  pages_unchecked: 'The alarm ends when a `thermocline verify` checks enough, or verify.every is removed.',
  pages_damaged: '`thermocline verify --repair` names them, and mends those that the cache has.',
};
const NEAR_DIRTY_LIMIT = 0.95;

function percent(part: number, whole: number): string {
  return whole === 0 ? '-' : `${Number(((100 * part) / whole).toFixed(1))}%`;
}

function hitRatio({ read_hits, read_misses }: Figures): string {
  return percent(read_hits, read_hits + read_misses);
}

function ioPath({ io_path, direct_io }: IoReport): string {
  if (io_path === null) return 'not open';
  return io_path === 'nbd' ? io_path : `${io_path}, ${direct_io ? 'direct' : 'buffered'}`;
}

/** Things that are not failures, but that an operator would want to hear of. */
function notesOn(report: StatusReport): string[] {
  const devices = [report, ...report.volumes];
  const notes: [boolean, string][] = [
    [
      report.mapping_loaded < 1,
      `Only ${percent(report.mapping_loaded, 1)} of the mapping is loaded, so more may be cached and DIRTY than is shown.`,
    ],
    [
      report.state === 'stopped' && report.dirty_blocks > report.lost_blocks,
      'The volumes are incomplete without the cache. Run `thermocline drain` before you use one directly.',
    ],
    [
      report.state === 'serving' && report.dirty_blocks >= NEAR_DIRTY_LIMIT * report.dirty_limit_blocks,
      'Dirty data is at its limit, so writes run at the speed of the volumes.',
    ],
    [
      report.write_limit?.holds_back === 'copies',
      'The SSD is at cache.write_limit, so only write-back writes are being cached.',
    ],
    [
      report.write_limit?.holds_back === 'everything',
      'The SSD is past cache.write_limit, so writes run at the speed of the volumes. Raise it and reload.',
    ],
    [report.checksum_errors > 0, `${report.checksum_errors} blocks failed their checksum. Run \`thermocline scrub\`.`],
    [
      devices.some(({ io_path }) => io_path === 'workers'),
      "I/O goes through worker threads, which is slower than the addon's. The daemon's log says why.",
    ],
    [
      devices.some(({ direct_io }) => direct_io === false),
      'A device refuses direct I/O, so its data also passes through the page cache.',
    ],
  ];
  return notes.filter(([applies]) => applies).map(([, note]) => note);
}

function headline({ state, version, pid, uptime_ms, alarms, warnings }: HostStatus): string {
  const activity = {
    serving: `Serving for ${formatDuration(uptime_ms)} (pid ${pid}, version ${version ?? 'before 0.3.0'})`,
    maintenance: `Not serving: a command is working on the cache (pid ${pid})`,
    stopped: `Stopped (version ${version})`,
  }[state];
  if (alarms.length > 0) return `${activity}. NEEDS ATTENTION.`;
  return `${activity}. No alarms${warnings.length > 0 ? ', but see the warnings' : ''}.`;
}

/** A row for each source that has read anything. */
function readAheadRows({ volumes }: StatusReport): string[][] {
  const rows = READ_AHEAD_SOURCES.flatMap((source) => {
    const total = (field: keyof ReadAheadReport): number =>
      volumes.reduce((sum, volume) => sum + (volume.read_ahead?.[source]?.[field] ?? 0), 0);
    const fetched = total('fetched_bytes');
    const outcome = `${percent(total('used_bytes'), fetched)} used, ${percent(total('wasted_bytes'), fetched)} wasted`;
    return fetched === 0 ? [] : [`${source}: ${formatSize(fetched)}, ${outcome}`];
  });
  return rows.map((text, index) => [index === 0 ? 'Ahead' : '', text]);
}

/** The limit is a share of the data that fits, which compression raises. */
function dirtyLimitRows(report: StatusReport, size: (blocks: number) => string): string[][] {
  const { dirty_limit: share, dirty_limit_blocks: limit } = report;
  if (report.mode !== 'write-back' && report.dirty_blocks === 0) return [];
  const isRaised = limit > share * report.capacity_blocks;
  const whole = isRaised
    ? `${size(limit / share)} that the cache holds with compression`
    : `cache's ${size(report.capacity_blocks)}`;
  return [['Limit', `${size(limit)} dirty, which is ${percent(share, 1)} of the ${whole}`]];
}

function summaryRows(report: StatusReport, size: (blocks: number) => string): string[][] {
  const { capacity_blocks: capacity, cached_blocks: cached, dirty_blocks: dirty } = report;
  const used = report.stored_bytes / report.block_bytes;
  const zeroes = report.zero_blocks ? [`${size(report.zero_blocks)} of it zeroes`] : [];
  const ratio = (report.compression_ratio ?? 1) === 1 ? [] : [`compressed ${report.compression_ratio}×`];
  const why = [...zeroes, ...ratio].join(', the rest ');
  const holding = why === '' ? '' : `, holding ${size(cached)} (${why})`;
  const oldest = report.oldest_dirty_age_ms > 0 ? `, oldest ${formatDuration(report.oldest_dirty_age_ms)}` : '';
  const pinned = report.pinned_blocks > 0 ? `, ${size(report.pinned_blocks)} pinned` : '';
  const lost = report.lost_blocks > 0 ? `, ${size(report.lost_blocks)} LOST` : '';
  const rows = [
    ['Cache', `${report.cache_path}, ${report.mode}, policy ${report.policy}`],
    ['Used', `${size(used)} of ${size(capacity)} (${percent(used, capacity)})${holding}${pinned}`],
    [
      'Dirty',
      dirty === 0
        ? 'none'
        : `${size(dirty)} (${percent(dirty, report.dirty_limit_blocks)} of the limit)${oldest}${lost}${drainText(report)}`,
    ],
    ...dirtyLimitRows(report, size),
  ];
  if (report.state !== 'serving') return rows;
  const reads = report.read_hits + report.read_misses;
  const wearLimit = report.write_limit ? `, limit ${formatSize(report.write_limit.bytes_per_day)} a day` : '';
  const tiers = `RAM ${percent(report.ram_hits, reads)}, SSD ${percent(report.ssd_hits, reads)}`;
  return [
    ...rows,
    ['Reads', reads === 0 ? 'none yet' : `${hitRatio(report)} hits of ${formatCount(reads)} (${tiers})`],
    ...readAheadRows(report),
    ['RAM', `${size(report.ram_blocks)} of ${size(report.ram_capacity_blocks)}`],
    ['SSD', `${formatSize(report.ssd_written_bytes)} written since the start${wearLimit} (${ioPath(report)})`],
    ...(report.ssd_wear ? [['Wear', wearText(report.ssd_wear)]] : []),
  ];
}

export function formatStatus(report: HostStatus): string {
  const size = (blocks: number): string => formatSize(blocks * report.block_bytes);
  const volumes = report.volumes.map((volume) => [
    volume.read_only ? `${volume.name} (read-only)` : volume.name,
    volume.path ?? '(not configured)',
    volume.attached_device ?? '-',
    volume.mount_points.join(', ') || '-',
    formatSize(volume.size_bytes),
    size(volume.cached_blocks),
    size(volume.dirty_blocks),
    hitRatio(volume),
  ]);
  const paragraphs = [
    headline(report),
    ...report.alarms.map(({ kind, message, remedy }) => `ALARM ${kind}: ${message}\n  ${remedy ?? NEXT_STEP[kind]}`),
    ...report.warnings.map(({ message, remedy }) => `WARNING: ${message}\n  ${remedy}`),
    formatTable(summaryRows(report, size), 2),
    report.benefit ? formatTable(benefitRows(report.benefit), 2) : '',
    formatTable([['VOLUME', 'PATH', 'ATTACHED', 'MOUNTED', 'SIZE', 'CACHED', 'DIRTY', 'HITS'], ...volumes], 4),
    report.volumes
      .flatMap(({ name, stripes }) => (stripes ? `Volume ${name} ${describeStripes(stripes)}.` : []))
      .join('\n'),
    notesOn(report)
      .map((note) => `Note: ${note}`)
      .join('\n'),
  ];
  return paragraphs.filter((paragraph) => paragraph !== '').join('\n\n');
}
