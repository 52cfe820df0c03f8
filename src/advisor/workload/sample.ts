import type { TraceRequest } from '../../trace/request.js';
import { batchesOf, type SpooledTrace, withSpool } from '../../trace/spool.js';
import type { Extent } from './extent-census.js';
import type { Survey } from './survey.js';

/** About this many sampled extents are packed side by side. */
const CLUSTER_EXTENTS = 16;

/**
 * Takes one extent in `factor`, evenly from each part's ranking by heat: a random choice could miss the few hot ones.
 * Neighbours are packed together, so that scans and sweeps run on as they did, while long seeks keep their length.
 * Returns where each lies in the sample.
 */
function chooseExtents({ extents }: Survey, factor: number): Map<Extent, number> {
  const all = extents.list();
  const ranked = all.toSorted((a, b) => a.part - b.part || b.diskMs - a.diskMs);
  const chosen = new Set(ranked.filter((_, rank) => rank % factor === Math.floor(factor / 2)));
  const places = new Map<Extent, number>();
  const window = factor * CLUSTER_EXTENTS;
  let [volume, nextFree] = [0, 0];
  for (const extent of all.filter((extent) => chosen.has(extent))) {
    if (extent.volume !== volume) [volume, nextFree] = [extent.volume, 0];
    const place = Math.max(nextFree, extent.index - (extent.index % window));
    places.set(extent, place);
    nextFree = place + 1;
  }
  return places;
}

/** The pieces of a request that fall in sampled extents, at their new addresses. Pieces that meet stay one. */
function piecesOf(
  { extents }: Survey,
  places: Map<Extent, number>,
  request: TraceRequest,
): { offsetBytes: number; lengthBytes: number }[] {
  const { extentBytes } = extents;
  const endBytes = request.offsetBytes + request.lengthBytes;
  const pieces: { offsetBytes: number; lengthBytes: number }[] = [];
  const take = (extent: Extent | undefined): void => {
    const place = extent && places.get(extent);
    if (extent === undefined || place === undefined) return;
    const fromBytes = Math.max(request.offsetBytes, extent.index * extentBytes);
    const lengthBytes = Math.min(endBytes, (extent.index + 1) * extentBytes) - fromBytes;
    if (lengthBytes <= 0) return;
    const offsetBytes = fromBytes + (place - extent.index) * extentBytes;
    const last = pieces.at(-1);
    if (last && last.offsetBytes + last.lengthBytes === offsetBytes) last.lengthBytes += lengthBytes;
    else pieces.push({ offsetBytes, lengthBytes });
  };
  // A trim may span a whole disk.
  if (request.lengthBytes / extentBytes > places.size) {
    for (const extent of places.keys()) if (extent.volume === request.volume) take(extent);
  } else {
    const first = Math.floor(request.offsetBytes / extentBytes);
    for (let index = first; index * extentBytes < endBytes; index++) take(extents.find(request.volume, index));
  }
  return pieces;
}

/**
 * A scale model of the trace: all the requests to one extent in `factor`, to be run on a cache as much smaller.
 * Time runs as much faster, so that the disks are as busy as they were.
 */
export function withSample<T>(survey: Survey, factor: number, use: (sample: SpooledTrace) => Promise<T>): Promise<T> {
  const { trace } = survey;
  if (factor === 1) return use(trace);
  const places = chooseExtents(survey, factor);
  return withSpool((add) => {
    let flushes = 0;
    for (const batch of batchesOf(trace)) {
      const kept: TraceRequest[] = [];
      for (const request of batch) {
        const isFlush = request.operation === 'flush';
        const pieces = isFlush ? (flushes++ % factor === 0 ? [request] : []) : piecesOf(survey, places, request);
        for (const { offsetBytes, lengthBytes } of pieces) {
          const issuedMs = request.issuedMs / factor;
          const completedMs = request.completedMs && issuedMs + request.completedMs - request.issuedMs;
          kept.push({ ...request, offsetBytes, lengthBytes, issuedMs, completedMs });
        }
      }
      add(kept);
    }
    // The last extent of a volume may be a partial one, and another may have moved there.
    const volumes = trace.volumes.map((volume) => ({
      ...volume,
      sizeBytes: Math.ceil(volume.sizeBytes / survey.extents.extentBytes) * survey.extents.extentBytes,
    }));
    return { ...trace, volumes };
  }, use);
}
