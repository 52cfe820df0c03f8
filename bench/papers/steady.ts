import type { Job, Result } from '../../src/simulator/job.js';
import { simulate } from '../../src/simulator/simulate.js';
import type { SpooledTrace } from '../../src/trace/spool.js';

/** The share of a trace that warms the caches. */
export const WARMING_SHARE = 0.5;

/** How much a figure grows from the end of the warming to the last request, so without the final drain. */
export async function steadily(trace: SpooledTrace, job: Job, figureOf: (result: Result) => number): Promise<number> {
  let [requests, warm, last] = [0, 0, 0];
  await simulate(trace, job, (moreRequests, soFar) => {
    requests += moreRequests;
    last = figureOf(soFar);
    if (requests <= trace.requests * WARMING_SHARE) warm = last;
  });
  return last - warm;
}
