import { blockKey } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import { batchesOf, type SpooledTrace } from '../../trace/spool.js';
import { isTransfer, type PartIdentity, PartIndex } from '../placement/parts.js';
import { RunDetector } from '../workload/stream.js';

/** Bounds the memory and the time. */
const MOST_REQUESTS = 1_000_000;
const KEY_BYTES = 4 * KIB;
/** In a small table a read often lands just behind a recent one. Taken for a scan, it would stay out of the new order. */
const CHANCE_RUN_REQUESTS = 3;

/** One table's reads that do not continue a scan. Its pages are numbered as they first appear. */
export interface ScatteredReads extends PartIdentity {
  /** By read: its page, its place in the trace, and whether it would miss a plain cache. */
  readonly pages: number[];
  readonly positions: number[];
  readonly missed: boolean[];
  /** By page. */
  readonly offsetsBytes: number[];
  readonly lengthsBytes: number[];
}

/** For each part of the trace. A page counts as cached until `cacheBytes` have missed since its last use. */
export function scatteredReads(trace: SpooledTrace, cacheBytes: number): ScatteredReads[] {
  const index = new PartIndex(trace);
  const parts = index.parts.map(
    (part): ScatteredReads => ({ ...part, pages: [], positions: [], missed: [], offsetsBytes: [], lengthsBytes: [] }),
  );
  const pageNumbers = parts.map(() => new Map<number, number>());
  const runs = trace.volumes.map(() => new RunDetector());
  const usedAtBytes = new Map<number, number>();
  let missedBytes = 0;
  let position = -1;
  for (const batch of batchesOf(trace)) {
    for (const request of batch) {
      if (++position === MOST_REQUESTS) return parts;
      if (!isTransfer(request)) continue;
      const { volume, offsetBytes, lengthBytes } = request;
      if (runs[volume].positionInRun(request) >= CHANCE_RUN_REQUESTS) continue;
      const key = blockKey(volume, Math.floor(offsetBytes / KEY_BYTES));
      const misses = missedBytes - (usedAtBytes.get(key) ?? -Infinity) >= cacheBytes;
      if (misses) missedBytes += lengthBytes;
      usedAtBytes.set(key, missedBytes);
      const part = parts[index.partOf(request)];
      if (request.operation !== 'read' || volume !== part.volume) continue;
      const numbers = pageNumbers[index.partOf(request)];
      if (!numbers.has(key)) {
        numbers.set(key, numbers.size);
        part.offsetsBytes.push(offsetBytes);
        part.lengthsBytes.push(lengthBytes);
      }
      part.pages.push(numbers.get(key) as number);
      part.positions.push(position);
      part.missed.push(misses);
    }
  }
  return parts;
}
