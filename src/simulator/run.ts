import type { Hint } from '../policies/hint.js';
import type { PolicyContext, SsdPolicy } from '../policies/policy.js';
import { SSD_POLICIES } from '../policies/registry.js';
import type { TraceRequest } from '../trace/request.js';
import { batchesOf, type SpooledTrace } from '../trace/spool.js';
import { Belady } from './belady.js';
import { Future } from './future.js';
import { BELADY, type Job, type RunProgress } from './job.js';
import { Ledger } from './ledger.js';
import { type Plan, planOf } from './plan.js';
import { TraceHints } from './trace-hints.js';

/** What every kind of run shares: the trace, its hints and its future, and the books. */
export class Run {
  readonly plan: Plan;
  readonly ledger: Ledger;
  readonly hints: TraceHints;
  private readonly future: Future | undefined;

  constructor(
    readonly trace: SpooledTrace,
    readonly job: Job,
    private readonly progress?: RunProgress,
  ) {
    this.plan = planOf(trace, job);
    this.ledger = new Ledger(trace.volumes.length, this.plan.volumeModel, this.plan.raid);
    this.hints = new TraceHints(trace, job.priorities);
    this.future = job.policy === BELADY ? new Future(trace, this.plan.geometry.blockBytes) : undefined;
  }

  createPolicy(context: PolicyContext): SsdPolicy {
    return this.future ? new Belady(context, this.future) : SSD_POLICIES[this.job.policy](context);
  }

  *batches(): Generator<TraceRequest[]> {
    for (const batch of batchesOf(this.trace)) {
      yield batch;
      this.progress?.(batch.length, this.ledger.result);
    }
  }

  /** Called for each request as it is issued. Returns its hint. */
  issue(request: TraceRequest): Hint {
    this.future?.pass(request);
    this.ledger.request(request);
    return this.hints.issue(request);
  }
}
