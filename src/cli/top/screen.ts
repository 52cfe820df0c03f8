import { formatDuration, formatSize } from '../../base/units.js';
import { gauge } from '../output/gauge.js';
import { oneLine } from '../output/hint-text.js';
import { formatCount } from '../output/status-line.js';
import { formatTable, printable } from '../output/terminal.js';
import type { Activity, DeviceLoad, LatencyActivity, Traffic } from './activity.js';

const GAUGE_WIDTH = 20;
const LONGEST_NAME = 28;
const TIER_NAMES = { ram: 'RAM', ssd: 'SSD', volume: 'disk' };

const percent = (share: number): string => (Number.isNaN(share) ? '-' : `${(100 * share).toFixed(1)}%`);
const size = (bytes: number): string => formatSize(Math.round(bytes));

function latency(durationMs: number | undefined): string {
  if (durationMs === undefined) return '-';
  return durationMs < 1 ? `${Math.round(durationMs * 1000)} µs` : formatDuration(durationMs);
}

function shortName(name: string): string {
  const characters = [...oneLine(name)];
  return characters.length > LONGEST_NAME ? `…${characters.slice(1 - LONGEST_NAME).join('')}` : characters.join('');
}

const TRAFFIC_HEADINGS = ['READS/s', 'HITS', 'WRITES/s'];

function trafficCells({ hits, misses, writes }: Traffic): string[] {
  return [formatCount(hits + misses), percent(hits / (hits + misses)), formatCount(writes)];
}

function summary({ status }: Activity): string {
  const row = (label: string, blocks: number, limitBlocks: number, note = ''): string => {
    const [used, limit] = [blocks, limitBlocks].map((figure) => size(figure * status.block_bytes));
    return `${label.padEnd(6)}${gauge(blocks / limitBlocks, GAUGE_WIDTH)} ${used} of ${limit}${note}`;
  };
  const oldest = status.dirty_blocks > 0 ? `, oldest ${formatDuration(status.oldest_dirty_age_ms)}` : '';
  return [
    `Thermocline: ${status.mode}, policy ${status.policy}, up ${formatDuration(status.uptime_ms)}`,
    ...status.alarms.map(({ message }) => `ALARM ${message}`),
    row('RAM', status.ram_blocks, status.ram_capacity_blocks),
    row('SSD', status.cached_blocks, status.capacity_blocks),
    row('Dirty', status.dirty_blocks, status.dirty_limit * status.capacity_blocks, ` allowed${oldest}`),
  ].join('\n');
}

function volumeTable({ volumes, ssd }: Activity): string {
  const loadCells = (load: DeviceLoad): string[] => [
    percent(load.busy),
    formatCount(load.requests),
    size(load.readBytes + load.writtenBytes),
  ];
  return formatTable([
    ['VOLUME', ...TRAFFIC_HEADINGS, 'DIRTY', 'DISK BUSY', 'IO/s', 'BYTES/s'],
    ...volumes.map((one) => [shortName(one.name), ...trafficCells(one), size(one.dirtyBytes), ...loadCells(one.disk)]),
    ['(SSD)', '', '', '', '', ...loadCells(ssd)],
  ]);
}

function latencyTable({ latencies }: Activity): string {
  const label = ({ operation, tier }: LatencyActivity): string =>
    tier ? `${operation} from ${TIER_NAMES[tier]}` : operation;
  return formatTable([
    ['LATENCY', 'PER s', 'MEDIAN', 'P99'],
    ...latencies.map((row) => [label(row), formatCount(row.perSecond), latency(row.medianMs), latency(row.p99Ms)]),
  ]);
}

function objectTable({ objects }: Activity): string {
  if (objects.length === 0) return 'No named table is busy. `thermocline agent` supplies the names.';
  const rows = objects.map((row) => {
    const { name, kind, size_bytes } = row.object;
    return [shortName(name), kind, ...trafficCells(row), size(size_bytes), row.waiting.toFixed(1)];
  });
  return formatTable([['OBJECT', 'KIND', ...TRAFFIC_HEADINGS, 'SIZE', 'WAITING'], ...rows], 2);
}

export function topLines(activity: Activity): string[] {
  const parts = [summary, volumeTable, latencyTable, objectTable].map((part) => part(activity));
  return printable(parts.join('\n\n')).split('\n');
}
