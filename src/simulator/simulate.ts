import { RAM_POLICIES } from '../policies/registry.js';
import type { TraceRequest } from '../trace/request.js';
import { batchesOf, type SpooledTrace, withSpool } from '../trace/spool.js';
import { BufferPool, type Storage } from './buffer-pool.js';
import { runEngine } from './engine-run.js';
import { BELADY, type Job, NO_CACHE, type Result, type RunProgress } from './job.js';
import { POLICY_ONLY_BLOCK_BYTES, planOf } from './plan.js';
import { PolicyOnlyCache } from './policy-only-cache.js';
import { Run } from './run.js';

function runUncached(run: Run): void {
  for (const batch of run.batches()) {
    for (const request of batch) {
      const { volume, operation, offsetBytes, lengthBytes } = request;
      const { objectId } = run.issue(request);
      if (operation === 'flush' || operation === 'trim') continue;
      if (operation === 'read') run.usage.countReadMiss(volume, objectId);
      run.usage.chargeVolume(volume, objectId, offsetBytes, lengthBytes, operation !== 'read');
    }
  }
}

export function runPolicyOnly(run: Run): void {
  const cache = new PolicyOnlyCache(run);
  for (const batch of run.batches()) for (const request of batch) cache.serve(request, run.issue(request));
  cache.drain();
}

function poolAbove(storage: Storage, trace: SpooledTrace, job: Job): BufferPool {
  const { sizeBytes, policy } = job.bufferPool as NonNullable<Job['bufferPool']>;
  const pageBytes = job.blockBytes ?? POLICY_ONLY_BLOCK_BYTES;
  const frames = Math.max(1, Math.floor(sizeBytes / pageBytes));
  return new BufferPool(frames, pageBytes, RAM_POLICIES[policy](frames), planOf(trace, job).costs, storage);
}

/** The pool and the policy see each other, as in Liu's InnoDB. */
function runPolicyUnderPool(run: Run): void {
  const cache: PolicyOnlyCache = new PolicyOnlyCache(run, (key) => pool.moved(key));
  const storage: Storage = {
    serve: (request) => cache.serve(request, run.issue(request)),
    isOnSsd: (key) => cache.isOnSsd(key),
    spared: (key, hint) => cache.spared(key, hint),
    demote: (key, hint) => cache.demote(key, hint),
  };
  const pool = poolAbove(storage, run.trace, run.job);
  for (const batch of run.batches()) for (const request of batch) pool.serve(request);
  pool.close();
  cache.drain();
}

/** Spools what the job's buffer pool would send to a storage that it knows nothing of, for as long as `use` runs. */
export function withPoolTrace<T>(
  references: SpooledTrace,
  job: Job,
  use: (trace: SpooledTrace) => Promise<T>,
): Promise<T> {
  return withSpool((add) => {
    const sent: TraceRequest[] = [];
    const pool = poolAbove({ serve: (request) => sent.push(request) }, references, job);
    for (const batch of batchesOf(references)) {
      for (const request of batch) pool.serve(request);
      add(sent.splice(0));
    }
    pool.close();
    add(sent);
    // The last page of a volume is read whole.
    const pageBytes = job.blockBytes ?? POLICY_ONLY_BLOCK_BYTES;
    const volumes = references.volumes.map((it) => ({
      ...it,
      sizeBytes: Math.ceil(it.sizeBytes / pageBytes) * pageBytes,
    }));
    return { ...references, volumes };
  }, use);
}

/** One run, on this thread. The same trace and job always give the same result. */
export async function simulate(trace: SpooledTrace, job: Job, progress?: RunProgress): Promise<Result> {
  const isUncached = job.policy === NO_CACHE || (job.policyOnly && job.settings?.mode === 'pass-through');
  if (job.bufferPool && (isUncached || !job.policyOnly || job.policy === BELADY)) {
    return withPoolTrace(trace, job, (sent) =>
      simulate(sent, { ...job, bufferPool: undefined }, (more, soFar) =>
        progress?.((more * trace.requests) / sent.requests, soFar),
      ),
    );
  }
  const run = new Run(trace, job, progress);
  if (isUncached) runUncached(run);
  else if (job.bufferPool) runPolicyUnderPool(run);
  else if (job.policyOnly) runPolicyOnly(run);
  else await runEngine(run);
  return run.usage.result;
}
