import { availableParallelism } from 'node:os';
import type { Piscina } from 'piscina';
import { UserError } from '../base/errors.js';
import { packagePath } from '../base/files/package-path.js';
import type { SpooledTrace } from '../trace/spool.js';
import type { Job, Result } from './job.js';
import { runsThatFit } from './plan.js';
import { simulate } from './simulate.js';
import type { Reply, Task } from './worker.js';

const PROGRESS_EVERY_MS = 200;

export type PoolProgress = (doneRequests: number, totalRequests: number) => void;

/** Worker threads that stay from one round of jobs to the next: a fresh one takes seconds to compile the engine. */
export class SimulationPool {
  private workers: Piscina<Task, Reply> | undefined;

  /** Runs jobs side by side, as far as cores and memory allow. Results come in the jobs' order. */
  async run(trace: SpooledTrace, jobs: readonly Job[], progress?: PoolProgress): Promise<Result[]> {
    const lanes = Math.min(jobs.length, availableParallelism(), runsThatFit(trace, jobs));
    const { Piscina } = await import('piscina');
    this.workers ??= new Piscina({
      filename: packagePath('dist/simulator/worker.js'),
      minThreads: 0,
      maxThreads: availableParallelism(),
      idleTimeout: Number.POSITIVE_INFINITY,
    });
    const { workers } = this;
    const done = new Float64Array(new SharedArrayBuffer(jobs.length * Float64Array.BYTES_PER_ELEMENT));
    const report = (): void =>
      progress?.(
        done.reduce((sum, requests) => sum + requests, 0),
        jobs.length * trace.requests,
      );
    const results: Result[] = [];
    const waiting = jobs.entries();
    const work = async (): Promise<void> => {
      for (const [index, job] of waiting) {
        const reply = await workers.run({ trace, job, done: done.subarray(index, index + 1) });
        if ('problem' in reply) throw new UserError(reply.problem, reply.remedy);
        results[index] = reply.result;
      }
    };
    const timer = setInterval(report, PROGRESS_EVERY_MS);
    try {
      await Promise.all(Array.from({ length: lanes }, work));
      report();
      return results;
    } finally {
      clearInterval(timer);
    }
  }

  /** Also ends the jobs that a failed round left running. */
  async close(): Promise<void> {
    await this.workers?.destroy();
  }
}

/** One round, as `SimulationPool.run`. A single job is spared the start of a worker. */
export async function simulateAll(
  trace: SpooledTrace,
  jobs: readonly Job[],
  progress?: PoolProgress,
): Promise<Result[]> {
  if (jobs.length === 1) {
    let doneRequests = 0;
    const advance = (requests: number): void => {
      doneRequests += requests;
      progress?.(doneRequests, trace.requests);
    };
    return [await simulate(trace, jobs[0], advance)];
  }
  const pool = new SimulationPool();
  try {
    return await pool.run(trace, jobs, progress);
  } finally {
    await pool.close();
  }
}
