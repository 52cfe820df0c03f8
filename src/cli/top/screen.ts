import { formatDuration, formatSize } from '../../base/units.js';
import { benefitRows, drainText } from '../output/benefit-text.js';
import { gauge } from '../output/gauge.js';
import { oneLine } from '../output/hint-text.js';
import { formatCount } from '../output/status-line.js';
import { formatTable, printable, wrap } from '../output/terminal.js';
import type { Activity, DeviceLoad, LatencyActivity, Traffic } from './activity.js';

const LABEL_COLUMNS = 7;
const WIDEST_GAUGE = 20;
const NARROWEST_GAUGE = 5;
const LONGEST_NAME = 28;
/** A name is cut to this before a column is given up for it. */
const SHORTEST_NAME = 16;
const TIER_NAMES = { ram: 'RAM', ssd: 'SSD', volume: 'disk' };

const percent = (share: number): string => (Number.isNaN(share) ? '-' : `${(100 * share).toFixed(1)}%`);
const size = (bytes: number): string => formatSize(Math.round(bytes));

function latency(durationMs: number | undefined): string {
  if (durationMs === undefined) return '-';
  return durationMs < 1 ? `${Math.round(durationMs * 1000)} µs` : formatDuration(durationMs);
}

/** Keeps the end, which tells a table from the others in its schema. */
function shortName(name: string, width: number): string {
  const characters = [...oneLine(name)];
  return characters.length > width ? `…${characters.slice(1 - width).join('')}` : characters.join('');
}

/** A table with names in its first column. To fit, it gives up the columns headed `spare`, in that order. */
function fitTable(rows: string[][], columns: number, spare: readonly string[]): string {
  const textColumns = rows[0][1] === 'KIND' ? 2 : 1;
  const withNames = (width: number): string =>
    formatTable(
      rows.map(([name, ...cells]) => [shortName(name, width), ...cells]),
      textColumns,
    );
  for (let width = LONGEST_NAME; width >= SHORTEST_NAME; width--) {
    const table = withNames(width);
    if (table.indexOf('\n') <= columns) return table;
  }
  if (spare.length === 0) return withNames(SHORTEST_NAME);
  const narrower = rows.map((row) => row.filter((_, column) => rows[0][column] !== spare[0]));
  return fitTable(narrower, columns, spare.slice(1));
}

const TRAFFIC_HEADINGS = ['READS/s', 'HITS', 'WRITES/s'];

function trafficCells({ hits, misses, writes }: Traffic): string[] {
  return [formatCount(hits + misses), percent(hits / (hits + misses)), formatCount(writes)];
}

function summary({ status }: Activity, columns: number): string {
  const row = (label: string, blocks: number, limitBlocks: number, note = '') => {
    const [used, limit] = [blocks, limitBlocks].map((figure) => size(figure * status.block_bytes));
    return { label: label.padEnd(LABEL_COLUMNS), share: blocks / limitBlocks, text: `${used} of ${limit}${note}` };
  };
  const oldest = status.dirty_blocks > 0 ? `, oldest ${formatDuration(status.oldest_dirty_age_ms)}` : '';
  const compressed = (status.compression_ratio ?? 1) === 1 ? '' : `, compressed ${status.compression_ratio}×`;
  const rows = [
    row('RAM', status.ram_blocks, status.ram_capacity_blocks),
    row('SSD', status.stored_bytes / status.block_bytes, status.capacity_blocks, compressed),
    row('Dirty', status.dirty_blocks, status.dirty_limit_blocks, ` allowed${oldest}${drainText(status)}`),
  ];
  const width = Math.min(WIDEST_GAUGE, ...rows.map(({ label, text }) => columns - label.length - text.length - 1));
  return [
    `Thermocline: ${status.mode}, policy ${status.policy}, up ${formatDuration(status.uptime_ms)}`,
    ...status.alarms.map(({ message }) => `ALARM ${message}`),
    ...(status.warnings ?? []).map(({ message }) => `WARNING ${message}`),
    ...rows.map(
      ({ label, share, text }) => `${label}${width < NARROWEST_GAUGE ? '' : `${gauge(share, width)} `}${text}`,
    ),
    ...benefitRows(status.benefit).map(([label, text]) => `${label.padEnd(LABEL_COLUMNS)}${text}`),
  ]
    .map((line) => wrap(line, columns))
    .join('\n');
}

function volumeTable({ volumes, ssd }: Activity, columns: number): string {
  const loadCells = (load: DeviceLoad): string[] => [
    percent(load.busy),
    formatCount(load.requests),
    size(load.readBytes + load.writtenBytes),
  ];
  const rows = [
    ['VOLUME', ...TRAFFIC_HEADINGS, 'DIRTY', 'DISK BUSY', 'IO/s', 'BYTES/s'],
    ...volumes.map((one) => [one.name, ...trafficCells(one), size(one.dirtyBytes), ...loadCells(one.disk)]),
    ['(SSD)', '', '', '', '', ...loadCells(ssd)],
  ];
  return fitTable(rows, columns, ['BYTES/s', 'IO/s', 'DIRTY', 'WRITES/s', 'READS/s']);
}

function latencyTable({ latencies }: Activity, columns: number): string {
  const label = ({ operation, tier }: LatencyActivity): string =>
    tier ? `${operation} from ${TIER_NAMES[tier]}` : operation;
  const rows = [
    ['LATENCY', 'PER s', 'MEDIAN', 'P99'],
    ...latencies.map((row) => [label(row), formatCount(row.perSecond), latency(row.medianMs), latency(row.p99Ms)]),
  ];
  return fitTable(rows, columns, ['PER s', 'MEDIAN']);
}

function objectTable({ objects }: Activity, columns: number): string {
  if (objects.length === 0) return wrap('No named table is busy. `thermocline agent` supplies the names.', columns);
  const rows = objects.map((row) => {
    const { name, kind, size_bytes } = row.object;
    return [name, kind, ...trafficCells(row), size(size_bytes), row.waiting.toFixed(1)];
  });
  const headings = ['OBJECT', 'KIND', ...TRAFFIC_HEADINGS, 'SIZE', 'WAITING'];
  return fitTable([headings, ...rows], columns, ['SIZE', 'KIND', 'WRITES/s', 'WAITING', 'READS/s']);
}

export function topLines(activity: Activity, columns = Number.POSITIVE_INFINITY): string[] {
  const parts = [summary, volumeTable, latencyTable, objectTable].map((part) => part(activity, columns));
  return printable(parts.join('\n\n')).split('\n');
}
