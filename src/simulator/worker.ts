import { UserError } from '../base/errors.js';
import type { SpooledTrace } from '../trace/spool.js';
import type { Job, Result } from './job.js';
import { simulate } from './simulate.js';

export interface Task {
  readonly trace: SpooledTrace;
  readonly job: Job;
  /** One shared count of the requests that this job has done. */
  readonly done: Float64Array;
}

/** A `UserError` would lose its class between threads. */
export type Reply = { readonly result: Result } | { readonly problem: string; readonly remedy: string };

export default async function work({ trace, job, done }: Task): Promise<Reply> {
  try {
    const result = await simulate(trace, job, (requests) => {
      done[0] += requests;
    });
    return { result };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return { problem: error.problem, remedy: error.remedy };
  }
}
