import { blockOf } from '../../base/io/block-key.js';
import { MAPPED } from '../../mapping/columns.js';
import { IN_POLICY, PINNED_ENTRY } from '../table/entry-state.js';
import type { EngineParts } from './engine-parts.js';
import { CACHED, cellBytesFor, emptyRanks, HOT, type HotMap, raiseRank } from './hot-map.js';
import { pause } from './throttle.js';

const ENTRIES_PER_STEP = 2048;
const WORTHS_SAMPLED = 512;

/** Tells the better half of the cache from the rest. A policy that cannot say makes everything hot. */
function ranking({ table, space: { policy } }: EngineParts): (entry: number) => number {
  const worthOf = (entry: number): number => policy.worthOf(entry);
  const worths: number[] = [];
  for (let entry = 0; entry < table.end; entry += Math.ceil(table.end / WORTHS_SAMPLED)) {
    if (table.is(entry, IN_POLICY)) worths.push(worthOf(entry));
  }
  const median = worths.sort((one, other) => one - other)[worths.length >> 1] ?? 0;
  return (entry) =>
    table.is(entry, PINNED_ENTRY) || (table.is(entry, IN_POLICY) && worthOf(entry) >= median) ? HOT : CACHED;
}

export async function buildHotMap(parts: EngineParts): Promise<HotMap> {
  const { context, table, volumes, space } = parts;
  const { blockBytes } = context;
  const totalBytes = volumes.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  const cellBytes = cellBytesFor(totalBytes, blockBytes);
  const ranks = new Map(volumes.map(({ name, sizeBytes }) => [name, emptyRanks(sizeBytes, cellBytes)]));
  const rank = ranking(parts);
  for (let entry = 0; entry < table.end; entry++) {
    const own = table.is(entry, MAPPED) && ranks.get(table.volumeOf(entry)?.name ?? '');
    if (own) raiseRank(own, Math.floor((blockOf(table.keys[entry]) * blockBytes) / cellBytes), rank(entry));
    if (entry % ENTRIES_PER_STEP === ENTRIES_PER_STEP - 1) await pause(context);
  }
  return {
    cellBytes,
    capacityBytes: space.plainCapacity * blockBytes,
    ranks,
    model: space.policy.exportModel(),
  };
}
