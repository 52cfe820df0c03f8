import { batchesOf } from '../../trace/spool.js';
import { isTransfer } from '../placement/parts.js';
import type { HeatMap } from '../report/report.js';
import { slotOf, type WorkloadSurvey } from './survey.js';

const MOST_MAPS = 8;
const ROWS = 48;
const COLUMNS = 96;

/** Requests by offset and time, over the part in use of each of the busiest volumes. */
export function heatMaps({ trace, volumes, extents }: WorkloadSurvey): HeatMap[] {
  const inUse = extents.list();
  const maps = new Map(
    [...volumes.keys()]
      .filter((volume) => volumes[volume].requests > 0)
      .sort((a, b) => volumes[b].requests - volumes[a].requests)
      .slice(0, MOST_MAPS)
      .map((volume) => {
        const own = inUse.filter((extent) => extent.volume === volume);
        const map = {
          volume: trace.volumes[volume].name,
          start_bytes: own[0].index * extents.extentBytes,
          end_bytes: (own[own.length - 1].index + 1) * extents.extentBytes,
          requests: Array.from({ length: ROWS }, () => new Array<number>(COLUMNS).fill(0)),
        };
        return [volume, map];
      }),
  );
  let position = 0;
  for (const batch of batchesOf(trace)) {
    for (const request of batch) {
      const column = slotOf(trace, request, position++, COLUMNS);
      const map = maps.get(request.volume);
      if (!map || !isTransfer(request)) continue;
      const row = Math.floor((ROWS * (request.offsetBytes - map.start_bytes)) / (map.end_bytes - map.start_bytes));
      map.requests[row][column]++;
    }
  }
  return [...maps.values()];
}
