import { KIB, MIB } from '../../base/units.js';
import { type DiskModel, meanAccessMs, positioningMs, transferMs } from '../../devices/model/disk-model.js';
import type { TraceRequest } from '../../trace/request.js';
import { batchesOf, type SpooledTrace, withSpool } from '../../trace/spool.js';
import type { LayoutMethod } from '../report/report.js';
import { AccessGraph, BREAK } from './access-graph.js';
import { ALIS_CONTEXT, findRuns, heatOrder } from './alis.js';
import { borgOrder } from './borg.js';
import { rowsOf } from './rows.js';
import type { ScatteredReads } from './scattered-reads.js';

/** With fewer repeats than this among the misses, there are no runs to look for. */
export const LEAST_REPEATED_SHARE = 0.1;
/** A read this little ahead of the last is part of the same scan. */
const NEAR_BYTES = 256 * KIB;
const ALIGNMENT_BYTES = 4 * KIB;

/** A table stored in another order, which is learnt from the first half of its reads and tested on the second. */
export interface Reordering {
  readonly method: LayoutMethod;
  /** For each read of the second half: where it goes in the new copy, or undefined if it stays as it was. */
  readonly placesBytes: readonly (number | undefined)[];
  /** A rough figure, which serves only to choose among the orders. */
  readonly savedShare: number;
}

export interface TableOrders {
  /** In the second half. */
  readonly misses: number;
  readonly repeatedMisses: number;
  /** The best first. */
  readonly orders: readonly Reordering[];
}

/** Packs things of these lengths into `roomBytes` at most, as rows share pages. */
function placesOf(order: readonly number[], lengthOf: (vertex: number) => number, roomBytes: number): number[] {
  const scale = Math.min(1, roomBytes / order.reduce((sum, vertex) => sum + lengthOf(vertex), 0));
  const placesBytes: number[] = [];
  let nextBytes = 0;
  for (const vertex of order) {
    placesBytes[vertex] = nextBytes - (nextBytes % ALIGNMENT_BYTES);
    nextBytes += scale * lengthOf(vertex);
  }
  return placesBytes;
}

/** What the misses of the second half would take, one at a time, with the new copy at `copyBytes`. */
function missesMs(
  reads: ScatteredReads,
  placesBytes: Reordering['placesBytes'],
  copyBytes: number,
  model: DiskModel,
): number {
  const first = reads.pages.length - placesBytes.length;
  let [totalMs, headBytes] = [0, 0];
  placesBytes.forEach((placeBytes, judged) => {
    if (!reads.missed[first + judged]) return;
    const page = reads.pages[first + judged];
    const offsetBytes = placeBytes === undefined ? reads.offsetsBytes[page] : copyBytes + placeBytes;
    const endBytes = offsetBytes + reads.lengthsBytes[page];
    if (endBytes >= headBytes && offsetBytes < headBytes + NEAR_BYTES) {
      totalMs += transferMs(model, endBytes - headBytes, false);
    } else {
      totalMs +=
        model.kind === 'hdd' ? positioningMs(model, offsetBytes - headBytes, false) : meanAccessMs(model, false);
      totalMs += transferMs(model, reads.lengthsBytes[page], false);
    }
    headBytes = endBytes;
  });
  return totalMs;
}

/** Tries ALIS's two clusterings and BORG's on one table. */
export function tableOrders(reads: ScatteredReads, copyBytes: number, model: DiskModel): TableOrders {
  const { pages, offsetsBytes, lengthsBytes } = reads;
  const half = Math.floor(pages.length / 2);
  const { rows, pageOfRow } = rowsOf(pages, half);
  const missedRows = rows.filter((_, read) => read >= half && reads.missed[read]);
  const repeatedMisses = missedRows.filter((row) => row !== BREAK).length;

  const roomBytes = lengthsBytes.reduce((sum, bytes) => sum + bytes, 0);
  const judged = (references: number[], order: number[], lengthOf: (vertex: number) => number) => {
    const placesBytes = placesOf(order, lengthOf, roomBytes);
    return references.slice(half).map((vertex): number | undefined => placesBytes[vertex]);
  };
  const byHeat = heatOrder(pages.slice(0, half), (page) => offsetsBytes[page]);
  const layouts: [LayoutMethod, Reordering['placesBytes']][] = [
    ['heat', judged(pages, byHeat, (page) => lengthsBytes[page])],
  ];
  if (repeatedMisses > LEAST_REPEATED_SHARE * missedRows.length) {
    const learnt = rows.slice(0, half);
    const lengthOf = (row: number): number => lengthsBytes[pageOfRow[row]];
    layouts.push(
      ['runs', judged(rows, findRuns(new AccessGraph(learnt, ALIS_CONTEXT)).flat(), lengthOf)],
      ['graph', judged(rows, borgOrder(new AccessGraph(learnt, 1)), lengthOf)],
    );
  }
  const beforeMs = missesMs(reads, new Array(pages.length - half).fill(undefined), copyBytes, model);
  const orders = layouts
    .map(([method, placesBytes]) => {
      const savedShare = beforeMs > 0 ? 1 - missesMs(reads, placesBytes, copyBytes, model) / beforeMs : 0;
      return { method, placesBytes, savedShare };
    })
    .sort((a, b) => b.savedShare - a.savedShare);
  return { misses: missedRows.length, repeatedMisses, orders };
}

/** Where a rewritten table goes: like a new file, after all else. */
export function copyOffsetBytes(trace: SpooledTrace, { volume }: ScatteredReads): number {
  return Math.ceil(trace.volumes[volume].sizeBytes / MIB) * MIB;
}

/** The trace as it would be had the table been rewritten half way through its reads. */
export function withReordered<T>(
  trace: SpooledTrace,
  reads: ScatteredReads,
  { placesBytes }: Reordering,
  use: (reordered: SpooledTrace) => Promise<T>,
): Promise<T> {
  const copyBytes = copyOffsetBytes(trace, reads);
  const positions = reads.positions.slice(-placesBytes.length);
  let [position, judged, headBytes, sizeBytes] = [-1, 0, 0, copyBytes];
  const moved = (request: TraceRequest): TraceRequest[] => {
    const placeBytes = ++position === positions[judged] ? placesBytes[judged++] : undefined;
    if (placeBytes === undefined) return [request];
    const endBytes = copyBytes + placeBytes + request.lengthBytes;
    // The database still has the page that it read last, and reads on from there.
    if (endBytes === headBytes) return [];
    const continues = endBytes > headBytes && endBytes < headBytes + NEAR_BYTES;
    const offsetBytes = continues ? headBytes : copyBytes + placeBytes;
    headBytes = endBytes;
    sizeBytes = Math.max(sizeBytes, endBytes);
    return [{ ...request, offsetBytes, lengthBytes: endBytes - offsetBytes }];
  };
  return withSpool((add) => {
    for (const batch of batchesOf(trace)) add(batch.flatMap(moved));
    return { ...trace, volumes: trace.volumes.with(reads.volume, { ...trace.volumes[reads.volume], sizeBytes }) };
  }, use);
}
