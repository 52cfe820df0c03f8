import type { Hint } from '../policies/hint.js';
import type { PolicyContext, SsdPolicy } from '../policies/policy.js';
import { SSD_POLICIES } from '../policies/registry.js';
import type { TraceRequest } from '../trace/request.js';
import { batchesOf, type SpooledTrace } from '../trace/spool.js';
import { Belady } from './belady.js';
import { FutureReads } from './future-reads.js';
import { BELADY, type Job, type RunProgress } from './job.js';
import { type Plan, planOf } from './plan.js';
import { TraceHints } from './trace-hints.js';
import { UsageCounter } from './usage-counter.js';

/** What every kind of run shares: the trace, its hints, its future reads, and the counts of what it costs. */
export class Run {
  readonly plan: Plan;
  readonly usage: UsageCounter;
  readonly hints: TraceHints;
  private readonly future: FutureReads | undefined;

  constructor(
    readonly trace: SpooledTrace,
    readonly job: Job,
    private readonly progress?: RunProgress,
  ) {
    this.plan = planOf(trace, job);
    this.usage = new UsageCounter(trace.volumes.length, this.plan.volumeModel, this.plan.raid);
    this.hints = new TraceHints(trace, job.priorities);
    this.future = job.policy === BELADY ? new FutureReads(trace, this.plan.geometry.blockBytes) : undefined;
  }

  createPolicy(context: PolicyContext): SsdPolicy {
    return this.future ? new Belady(context, this.future) : SSD_POLICIES[this.job.policy](context);
  }

  *batches(): Generator<TraceRequest[]> {
    for (const batch of batchesOf(this.trace)) {
      yield batch;
      this.progress?.(batch.length, this.usage.result);
    }
  }

  /** Called for each request as it is issued. Returns its hint. */
  issue(request: TraceRequest): Hint {
    this.future?.pass(request);
    this.usage.countRequest(request);
    return this.hints.issue(request);
  }
}
