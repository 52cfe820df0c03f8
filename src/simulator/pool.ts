import { availableParallelism } from 'node:os';
import { UserError } from '../base/errors.js';
import { packagePath } from '../base/package-path.js';
import type { SpooledTrace } from '../trace/spool.js';
import type { Job, Result } from './job.js';
import { runsThatFit } from './plan.js';
import { simulate } from './simulate.js';
import type { Reply, Task } from './worker.js';

const PROGRESS_EVERY_MS = 200;

/** Runs jobs side by side, as far as cores and memory allow. Results come in the jobs' order. */
export async function simulateAll(
  trace: SpooledTrace,
  jobs: readonly Job[],
  progress?: (doneRequests: number, totalRequests: number) => void,
): Promise<Result[]> {
  if (jobs.length === 0) return [];
  const threads = Math.min(jobs.length, availableParallelism(), runsThatFit(trace, jobs));
  if (jobs.length === 1) {
    let doneRequests = 0;
    const advance = (requests: number): void => {
      doneRequests += requests;
      progress?.(doneRequests, trace.requests);
    };
    return [await simulate(trace, jobs[0], advance)];
  }
  const { Piscina } = await import('piscina');
  const filename = packagePath('dist/simulator/worker.js');
  const pool = new Piscina<Task, Reply>({ filename, minThreads: threads, maxThreads: threads });
  const done = new Float64Array(new SharedArrayBuffer(jobs.length * Float64Array.BYTES_PER_ELEMENT));
  const report = (): void =>
    progress?.(
      done.reduce((sum, requests) => sum + requests),
      jobs.length * trace.requests,
    );
  const timer = setInterval(report, PROGRESS_EVERY_MS);
  try {
    const results = await Promise.all(
      jobs.map(async (job, index) => {
        const reply = await pool.run({ trace, job, done: done.subarray(index, index + 1) });
        if ('result' in reply) return reply.result;
        throw new UserError(reply.problem, reply.remedy);
      }),
    );
    report();
    return results;
  } finally {
    clearInterval(timer);
    await pool.destroy();
  }
}
