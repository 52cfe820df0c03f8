import { formatSize } from '../../base/units.js';
import type { PinsReport, TableReport } from '../../hints/protocol.js';
import { formatTable } from './terminal.js';

export function percent(part: number, whole: number): string {
  return whole === 0 ? '-' : `${Math.floor((100 * part) / whole)}%`;
}

/** A table's name may hold a line break. */
export function oneLine(name: string): string {
  return name.replaceAll('\n', '?');
}

export function describeTables(tables: readonly TableReport[]): string {
  const rows = tables.map(({ name, size_bytes, cached_bytes }) => [
    oneLine(name),
    size_bytes === 0 ? 'not found' : formatSize(size_bytes),
    percent(cached_bytes, size_bytes),
  ]);
  return formatTable([['TABLE', 'SIZE', 'CACHED'], ...rows]);
}

export function describePins({ pins, limit_bytes }: PinsReport): string {
  if (pins.length === 0) return 'No table is pinned.';
  return `${describeTables(pins)}\nPins may take ${formatSize(limit_bytes)} (cache.pin_limit).`;
}
