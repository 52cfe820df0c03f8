import type { TraceRequest } from '../../trace/request.js';
import { batchesOf, type SpooledTrace, withSpool } from '../../trace/spool.js';
import type { Extent } from './extent-usage.js';
import type { WorkloadSurvey } from './survey.js';

/** About this many sampled extents are packed side by side. */
const CLUSTER_EXTENTS = 16;

/**
 * Takes one extent in `factor`, evenly from each part's ranking by heat: a random choice could miss the few hot ones.
 * Neighbours are packed together, so that scans and sweeps run on as they did, while long seeks keep their length.
 * Returns where each lies in the sample.
 */
function chooseExtents({ extents }: WorkloadSurvey, factor: number): Map<Extent, number> {
  const all = extents.list();
  const ranked = all.toSorted((a, b) => a.part - b.part || b.diskMs - a.diskMs);
  const chosen = new Set(ranked.filter((_, rank) => rank % factor === Math.floor(factor / 2)));
  const sampleIndexes = new Map<Extent, number>();
  const window = factor * CLUSTER_EXTENTS;
  let [volume, nextFree] = [0, 0];
  for (const extent of all.filter((extent) => chosen.has(extent))) {
    if (extent.volume !== volume) [volume, nextFree] = [extent.volume, 0];
    const sampleIndex = Math.max(nextFree, extent.index - (extent.index % window));
    sampleIndexes.set(extent, sampleIndex);
    nextFree = sampleIndex + 1;
  }
  return sampleIndexes;
}

/** The ranges of a request that fall in sampled extents, at their new addresses. Ranges that meet are joined. */
function sampledRanges(
  { extents }: WorkloadSurvey,
  sampleIndexes: Map<Extent, number>,
  request: TraceRequest,
): { offsetBytes: number; lengthBytes: number }[] {
  const { extentBytes } = extents;
  const endBytes = request.offsetBytes + request.lengthBytes;
  const ranges: { offsetBytes: number; lengthBytes: number }[] = [];
  const take = (extent: Extent | undefined): void => {
    const sampleIndex = extent && sampleIndexes.get(extent);
    if (extent === undefined || sampleIndex === undefined) return;
    const fromBytes = Math.max(request.offsetBytes, extent.index * extentBytes);
    const lengthBytes = Math.min(endBytes, (extent.index + 1) * extentBytes) - fromBytes;
    if (lengthBytes <= 0) return;
    const offsetBytes = fromBytes + (sampleIndex - extent.index) * extentBytes;
    const last = ranges.at(-1);
    if (last && last.offsetBytes + last.lengthBytes === offsetBytes) last.lengthBytes += lengthBytes;
    else ranges.push({ offsetBytes, lengthBytes });
  };
  // A trim may span a whole disk.
  if (request.lengthBytes / extentBytes > sampleIndexes.size) {
    for (const extent of sampleIndexes.keys()) if (extent.volume === request.volume) take(extent);
  } else {
    const first = Math.floor(request.offsetBytes / extentBytes);
    for (let index = first; index * extentBytes < endBytes; index++) take(extents.find(request.volume, index));
  }
  return ranges;
}

/**
 * A scale model of the trace: all the requests to one extent in `factor`, to be run on a cache as much smaller.
 * Time runs as much faster, so that the disks are as busy as they were.
 */
export function withSample<T>(
  survey: WorkloadSurvey,
  factor: number,
  use: (sample: SpooledTrace) => Promise<T>,
): Promise<T> {
  const { trace } = survey;
  if (factor === 1) return use(trace);
  const sampleIndexes = chooseExtents(survey, factor);
  return withSpool((add) => {
    let flushes = 0;
    for (const batch of batchesOf(trace)) {
      const kept: TraceRequest[] = [];
      for (const request of batch) {
        const isFlush = request.operation === 'flush';
        const ranges = isFlush
          ? flushes++ % factor === 0
            ? [request]
            : []
          : sampledRanges(survey, sampleIndexes, request);
        for (const { offsetBytes, lengthBytes } of ranges) {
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
