import { blockOf } from '../../base/io/block-key.js';
import { MAPPED } from '../../mapping/columns.js';
import { pause } from '../core/yielding.js';
import type { Uses } from '../parts.js';
import { HELD, PINNED_ENTRY } from '../table/block-table.js';
import { CACHED, cellBytesFor, emptyRanks, HOT, type HotMap, raiseRank } from './hot-map.js';

const ENTRIES_PER_STEP = 2048;
const WORTHS_SAMPLED = 512;

type DrawingParts = Uses<'clock' | 'tasks' | 'blockBytes' | 'volumes' | 'table' | 'residency'>;

/** Tells the better half of the cache from the rest. A policy that cannot say makes everything hot. */
function ranking({ table, residency: { policy } }: DrawingParts): (entry: number) => number {
  const worthOf = (entry: number): number => policy.worthOf?.(entry) ?? 0;
  const worths: number[] = [];
  for (let entry = 0; entry < table.end; entry += Math.ceil(table.end / WORTHS_SAMPLED)) {
    if (table.is(entry, HELD)) worths.push(worthOf(entry));
  }
  const median = worths.sort((one, other) => one - other)[worths.length >> 1] ?? 0;
  return (entry) =>
    table.is(entry, PINNED_ENTRY) || (table.is(entry, HELD) && worthOf(entry) >= median) ? HOT : CACHED;
}

/** Walks the cache beside the clients. */
export async function drawHotMap(parts: DrawingParts): Promise<HotMap> {
  const { table, volumes, blockBytes, residency } = parts;
  const totalBytes = volumes.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  const cellBytes = cellBytesFor(totalBytes, blockBytes);
  const ranks = new Map(volumes.map(({ name, sizeBytes }) => [name, emptyRanks(sizeBytes, cellBytes)]));
  const rank = ranking(parts);
  for (let entry = 0; entry < table.end; entry++) {
    const own = table.is(entry, MAPPED) && ranks.get(table.volumeOf(entry)?.name ?? '');
    if (own) raiseRank(own, Math.floor((blockOf(table.keys[entry]) * blockBytes) / cellBytes), rank(entry));
    if (entry % ENTRIES_PER_STEP === ENTRIES_PER_STEP - 1) await pause(parts, 0);
  }
  return {
    cellBytes,
    capacityBytes: residency.plainCapacity * blockBytes,
    ranks,
    model: residency.policy.exportModel?.(),
  };
}
