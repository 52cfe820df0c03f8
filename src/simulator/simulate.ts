import type { SpooledTrace } from '../trace/spool.js';
import { BareCache } from './bare-cache.js';
import { runEngine } from './engine-run.js';
import { type Job, NO_CACHE, type Result, type RunProgress } from './job.js';
import { Run } from './run.js';

function runUncached(run: Run): void {
  for (const batch of run.batches()) {
    for (const request of batch) {
      const { volume, operation, offsetBytes, lengthBytes } = request;
      const { objectId } = run.issue(request);
      if (operation === 'flush' || operation === 'trim') continue;
      if (operation === 'read') run.ledger.readMiss(volume, objectId);
      run.ledger.disk(volume, objectId, offsetBytes, lengthBytes, operation !== 'read');
    }
  }
}

function runBare(run: Run): void {
  const cache = new BareCache(run);
  for (const batch of run.batches()) for (const request of batch) cache.serve(request, run.issue(request));
  cache.drain();
}

/** One run, on this thread. The same trace and job always give the same result. */
export async function simulate(trace: SpooledTrace, job: Job, progress?: RunProgress): Promise<Result> {
  const run = new Run(trace, job, progress);
  if (job.policy === NO_CACHE || (job.policyOnly && run.plan.settings.mode === 'pass-through')) runUncached(run);
  else if (job.policyOnly) runBare(run);
  else await runEngine(run);
  return run.ledger.result;
}
