import { blockOf, volumeIdOf } from '../../base/io/block-key.js';
import { DIRTY, MAPPED } from '../../mapping/columns.js';
import { ZEROES } from '../../mapping/shape.js';
import { forEachSectorRun, NO_GAPS } from '../core/sectors.js';
import { LOST } from '../table/entry-state.js';
import type { ByteRange, Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';
import { pause } from './throttle.js';

/** A walk over the cache pauses after this many entries or keys, to let requests through. */
export const WALK_STEP = 8192;
/** Passing over an entry costs about this share of visiting one. */
const SKIP_COST = 1 / 64;

/** How much of a range is cached, and the room that this takes on the SSD. */
export interface Footprint {
  readonly cachedBytes: number;
  readonly storedBytes: number;
  /** The part of `cachedBytes` that is blocks of zeroes, which take no room. */
  readonly zeroBytes: number;
}

/** Visits the entries that have any of these bits, while clients are served. */
export async function forEachEntry(
  { context, table }: EngineParts,
  bits: number,
  visit: (entry: number, key: number) => void,
): Promise<void> {
  for (let entry = 0, work = 0; entry < table.end; entry++) {
    if (table.is(entry, bits)) {
      visit(entry, table.keys[entry]);
      work += 1;
    }
    work += SKIP_COST;
    if (work < WALK_STEP) continue;
    work = 0;
    await pause(context);
  }
}

export async function footprintOf(parts: EngineParts, volume: Volume, range: ByteRange): Promise<Footprint> {
  const { context, table, ssd } = parts;
  const [firstKey, endKey] = volume.keysOf(range);
  let [blocks, zeroBlocks, storedBytes] = [0, 0, 0];
  const count = (entry: number, key: number): void => {
    if (entry < 0 || key < firstKey || key >= endKey) return;
    blocks++;
    if (table.columns.shapes[entry] === ZEROES) zeroBlocks++;
    storedBytes += ssd.storedBytesOf(entry);
  };
  if (endKey - firstKey > table.end) {
    await forEachEntry(parts, MAPPED, count);
  } else {
    for (let key = firstKey; key < endKey; key++) {
      count(table.find(key), key);
      if (key % WALK_STEP === WALK_STEP - 1) await pause(context);
    }
  }
  const cachedBytes = Math.min(blocks * context.blockBytes, range.lengthBytes);
  const zeroBytes = Math.min(zeroBlocks * context.blockBytes, cachedBytes);
  return { cachedBytes, zeroBytes, storedBytes: Math.min(Math.round(storedBytes), range.lengthBytes) };
}

export async function listRanges(parts: EngineParts, volumeId: number, which: 'dirty' | 'lost'): Promise<ByteRange[]> {
  const { blockBytes } = parts.context;
  const ranges: ByteRange[] = [];
  await forEachEntry(parts, which === 'lost' ? LOST : DIRTY, (entry, key) => {
    if (volumeIdOf(key) !== volumeId) return;
    const add = (startBytes: number, endBytes: number): void => {
      ranges.push({ offsetBytes: blockOf(key) * blockBytes + startBytes, lengthBytes: endBytes - startBytes });
    };
    const gaps = parts.table.columns.gapsOf(entry);
    if (gaps === NO_GAPS) add(0, blockBytes);
    else forEachSectorRun(gaps, false, blockBytes, add);
  });
  const merged: { offsetBytes: number; lengthBytes: number }[] = [];
  for (const range of ranges.sort((one, other) => one.offsetBytes - other.offsetBytes)) {
    const last = merged[merged.length - 1];
    if (last && last.offsetBytes + last.lengthBytes === range.offsetBytes) last.lengthBytes += range.lengthBytes;
    else merged.push({ ...range });
  }
  return merged;
}
