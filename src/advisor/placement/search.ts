import type { Mode } from '../../cache/core/settings.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import type { Question } from '../question.js';
import type { Cost, PlacementReport, Recommendation, SlaReport } from '../report/report.js';
import type { WorkloadSurvey } from '../workload/survey.js';
import { Frontier, frontierSizes, type Point, roundSize } from './frontier.js';
import type { Setup, SetupResult, SetupSimulator } from './setup-simulator.js';
import { TablePlacement, type TablePlan } from './table-placement.js';
import { isWorthAChange, LITTLE_GAIN } from './worth.js';

/** Policies that are closer than this can change places on a real daemon, which also reads ahead by what pages hold. */
const LEAST_SAVING_BY_POLICY = 0.1;
const COMPARED_POLICIES = ['hybrid', 'cac', 'tac', 'arc', 's3fifo', 'lru'];
const COMPARED_MODES: readonly Mode[] = ['write-back', 'write-through'];
const MOST_SLA_CHECKS = 3;

export interface SearchInputs {
  readonly question: Question;
  readonly survey: WorkloadSurvey;
  readonly ssd: DeviceProfile;
  /** Many runs are made on this, a small sample. */
  readonly sample: SetupSimulator;
  /** Few are made on this: the whole trace, unless it touches more than memory can simulate. */
  readonly check: SetupSimulator;
  readonly uncached: Cost;
  readonly leastBytes: number;
  readonly isTooShort: boolean;
  readonly onProgress: (stage: string, share: number) => void;
}

export interface SearchResult {
  readonly frontier: readonly Point[];
  readonly kneeBytes: number;
  readonly chosen: SetupResult;
  readonly otherModes: readonly SetupResult[];
  readonly reason: Recommendation['reason'];
  readonly sla: SlaReport | null;
  readonly policies: readonly { setup: Setup; cost: Cost }[];
  readonly placement: PlacementReport | null;
}

/** What the sample shows at one size. */
interface Comparison {
  /** Each policy and mode, without rules. */
  readonly alternatives: readonly SetupResult[];
  /** The best set-up in the user's mode, if it is worth a change. */
  readonly challenger: SetupResult | undefined;
  /** Which tables to pin or bypass, if the trace names any. */
  readonly plan: TablePlan | undefined;
  /** The best set-up with rules, worth a change or not. */
  readonly ruled: SetupResult | undefined;
}

function fastest(outcomes: readonly SetupResult[]): SetupResult | undefined {
  return outcomes.toSorted((a, b) => a.cost.hdd_seconds - b.cost.hdd_seconds)[0];
}

export function beats(challenger: SetupResult, plain: SetupResult): boolean {
  const savedSeconds = plain.cost.hdd_seconds - challenger.cost.hdd_seconds;
  const leastShare = challenger.setup.policy === plain.setup.policy ? 0 : LEAST_SAVING_BY_POLICY;
  return savedSeconds > leastShare * plain.cost.hdd_seconds && isWorthAChange(savedSeconds, plain.cost.hdd_seconds);
}

/** Finds the set-up to recommend. Candidates are compared on the sample, and the winner is run on the whole trace. */
class Search {
  private readonly tables: TablePlacement;

  constructor(
    private readonly inputs: SearchInputs,
    private readonly frontier: Frontier,
  ) {
    this.tables = new TablePlacement(inputs.survey, inputs.ssd);
  }

  async run(): Promise<SearchResult> {
    const { frontier } = this;
    const { question, uncached } = this.inputs;
    const kneeBytes = frontier.knee(uncached).cacheBytes;
    const first = this.chooseSize(kneeBytes);
    const { alternatives, challenger, plan, ruled } = await this.compare(first.cacheBytes);

    const base = plainSetup(question, first.cacheBytes);
    // A level that is relative to the far end of the frontier needs that end checked too.
    const far = question.sla && 'shareOfBest' in question.sla ? [plainSetup(question, frontier.best.cacheBytes)] : [];
    const [plain, other] = await this.check([base, challenger?.setup ?? base, ...far]);
    let chosen = beats(other, plain) ? other : plain;
    const costOf = (outcome: SetupResult): Cost =>
      outcome === challenger
        ? other.cost
        : frontier.correct({ cacheBytes: outcome.setup.cacheBytes, cost: outcome.cost });
    const policies = alternatives.map((outcome) => ({ setup: outcome.setup, cost: costOf(outcome) }));
    const proposed = ruled && { ...ruled, cost: costOf(ruled) };

    let { reason } = first;
    let sla: SlaReport | null = null;
    const maxSeconds = this.maxIoSeconds();
    if (maxSeconds !== undefined) {
      const cheapest = await this.meetServiceLevel(chosen, plan, maxSeconds);
      const met = cheapest.cost.io_seconds <= maxSeconds;
      if (met) [chosen, reason] = [cheapest, 'sla'];
      else if (question.budgetBytes < Infinity) [chosen, reason] = [cheapest, 'budget'];
      sla = this.slaReport(cheapest, maxSeconds);
    }
    const placement = this.placementReport(chosen, proposed, plain);
    const otherModes = await this.checkOtherModes(chosen.setup, reason);
    return { frontier: frontier.points, kneeBytes, chosen, otherModes, reason, sla, policies, placement };
  }

  /** Where the chosen mode gains little its size is the smallest, which would not show what another mode can do. */
  private checkOtherModes(chosen: Setup, reason: SearchResult['reason']): Promise<SetupResult[]> {
    const { check, onProgress } = this.inputs;
    const cacheBytes = reason === 'little_gain' ? this.frontier.best.cacheBytes : chosen.cacheBytes;
    const setups = COMPARED_MODES.filter((mode) => mode !== chosen.mode).map((mode) => ({
      ...chosen,
      cacheBytes,
      mode,
    }));
    return check.run(setups, (share) => onProgress('Checking the other mode', share));
  }

  private slaReport(cheapest: SetupResult, maxSeconds: number): SlaReport {
    const { question, uncached } = this.inputs;
    const reachable = this.frontier.points.findLast((point) => point.cacheBytes <= question.budgetBytes) as Point;
    return {
      met: Math.min(cheapest.cost.io_seconds, uncached.io_seconds) <= maxSeconds,
      met_without_cache: uncached.io_seconds <= maxSeconds,
      max_io_seconds: maxSeconds,
      best_io_seconds: Math.min(reachable.cost.io_seconds, cheapest.cost.io_seconds),
    };
  }

  /** The rules that were chosen, or else those that were proposed, against the policy alone at the same size. */
  private placementReport(
    chosen: SetupResult,
    proposed: SetupResult | undefined,
    plain: SetupResult,
  ): PlacementReport | null {
    const adopted = chosen.setup.rules !== undefined;
    const ruled = adopted ? chosen : proposed;
    if (!ruled?.setup.rules) return null;
    const atChosenSize = this.frontier.points.find((point) => point.cacheBytes === chosen.setup.cacheBytes);
    return {
      ...ruled.setup.rules.actions,
      adopted,
      hdd_seconds: ruled.cost.hdd_seconds,
      hdd_seconds_without: (adopted && atChosenSize ? atChosenSize : plain).cost.hdd_seconds,
    };
  }

  private maxIoSeconds(): number | undefined {
    const { question, uncached, survey } = this.inputs;
    const { sla } = question;
    if (sla === undefined) return undefined;
    if ('meanMs' in sla) return (sla.meanMs * survey.whole.requests) / 1000;
    return 'speedUp' in sla ? uncached.io_seconds / sla.speedUp : this.frontier.best.cost.io_seconds / sla.shareOfBest;
  }

  private chooseSize(kneeBytes: number): { cacheBytes: number; reason: SearchResult['reason'] } {
    const { frontier } = this;
    const { question, uncached } = this.inputs;
    const { budgetBytes } = question;
    const maxSeconds = this.maxIoSeconds();
    const slaBytes = maxSeconds === undefined ? undefined : frontier.sizeFor(maxSeconds);
    if (slaBytes !== undefined && slaBytes <= budgetBytes) return { cacheBytes: slaBytes, reason: 'sla' };
    if (budgetBytes < Infinity) return { cacheBytes: frontier.bestWithin(budgetBytes).cacheBytes, reason: 'budget' };
    if (frontier.best.cost.hdd_seconds <= LITTLE_GAIN * uncached.hdd_seconds) {
      return { cacheBytes: kneeBytes, reason: 'knee' };
    }
    // A trace that is too short has not had the time to use its data again. It will need room for all of it.
    const { cacheBytes } = this.inputs.isTooShort ? frontier.best : frontier.points[0];
    return { cacheBytes, reason: 'little_gain' };
  }

  private withRules(base: Setup, plan: TablePlan): Setup {
    return { ...base, rules: this.tables.rulesFor(plan, base.cacheBytes, this.inputs.question.settings.pinLimit) };
  }

  /** Tries other policies and modes, and the plan for the tables with its pins, its bypasses or both, on the sample. */
  private async compare(cacheBytes: number): Promise<Comparison> {
    const { question, sample, onProgress } = this.inputs;
    const base = plainSetup(question, cacheBytes);
    const plan = await this.tables.fastest(cacheBytes);
    const plans = plan ? [plan, { ...plan, bypassed: [] }, { ...plan, pinned: [] }] : [];
    const setups = [
      base,
      ...COMPARED_POLICIES.filter((policy) => policy !== base.policy).map((policy) => ({ ...base, policy })),
      ...COMPARED_MODES.filter((mode) => mode !== base.mode).map((mode) => ({ ...base, mode })),
      ...plans.map((variant) => this.withRules(base, variant)).filter(({ rules }) => rules),
    ];
    const outcomes = await sample.run(setups, (share) => onProgress('Comparing policies', share));
    // How durable writes are is the user's choice, so the other mode is only shown.
    const best = fastest(outcomes.filter(({ setup }) => setup.mode === base.mode)) as SetupResult;
    return {
      alternatives: outcomes.filter(({ setup }) => !setup.rules),
      challenger: beats(best, outcomes[0]) ? best : undefined,
      plan,
      ruled: fastest(outcomes.filter(({ setup }) => setup.rules)),
    };
  }

  private async check(setups: readonly Setup[]): Promise<SetupResult[]> {
    const { question, check, onProgress } = this.inputs;
    const outcomes = await check.run(setups, (share) => onProgress('Checking the advice', share));
    for (const { setup, cost } of outcomes) {
      if (setup.policy === question.policy && !setup.rules)
        this.frontier.addChecked({ cacheBytes: setup.cacheBytes, cost });
    }
    return outcomes;
  }

  /** The cheapest checked set-up that keeps within `maxSeconds`; failing that, the last one tried. */
  private async meetServiceLevel(
    start: SetupResult,
    plan: TablePlan | undefined,
    maxSeconds: number,
  ): Promise<SetupResult> {
    const { question, leastBytes } = this.inputs;
    const { budgetBytes } = question;
    let current = start;
    if (start.setup.rules && plan) {
      // Rules beat the policy here, so DOT may find a smaller layout. The model's time is scaled to the simulator's.
      const smaller = this.tables.smallest((plan.timeMs * maxSeconds) / start.cost.io_seconds, budgetBytes);
      const cacheBytes = smaller && roundSize(Math.max(leastBytes, smaller.neededBytes));
      const isCheaper = cacheBytes && (cacheBytes < start.setup.cacheBytes || start.cost.io_seconds > maxSeconds);
      if (smaller && cacheBytes && isCheaper && cacheBytes <= budgetBytes) {
        const base = plainSetup(question, cacheBytes);
        const [ruled] = await this.check([this.withRules(base, smaller), base]);
        if (ruled.cost.io_seconds <= maxSeconds) current = ruled;
      }
    }
    for (let checks = 1; checks <= MOST_SLA_CHECKS; checks++) {
      const meets = current.cost.io_seconds <= maxSeconds;
      const neededBytes = this.frontier.sizeFor(maxSeconds);
      // A set-up that passes is tried smaller only for a real saving.
      if (neededBytes === undefined || (meets && neededBytes > 0.9 * current.setup.cacheBytes)) break;
      const surelyEnough = this.frontier.points.find((point) => point.cacheBytes >= neededBytes) as Point;
      const cacheBytes = Math.min(budgetBytes, checks === MOST_SLA_CHECKS ? surelyEnough.cacheBytes : neededBytes);
      if (meets && cacheBytes >= current.setup.cacheBytes) break;
      const [tried] = await this.check([plainSetup(question, cacheBytes)]);
      if (tried.cost.io_seconds <= maxSeconds || tried.cost.io_seconds < current.cost.io_seconds) current = tried;
    }
    return current;
  }
}

function plainSetup({ policy, settings }: Question, cacheBytes: number): Setup {
  return { cacheBytes, policy, mode: settings.mode };
}

export async function findAdvice(inputs: SearchInputs): Promise<SearchResult> {
  const { question, survey, sample, leastBytes, onProgress } = inputs;
  const sizes = frontierSizes(survey.touchedBytes, leastBytes, question.budgetBytes);
  const outcomes = await sample.run(
    sizes.map((cacheBytes) => plainSetup(question, cacheBytes)),
    (share) => onProgress('Trying cache sizes', share),
  );
  const frontier = new Frontier(outcomes.map(({ setup, cost }) => ({ cacheBytes: setup.cacheBytes, cost })));
  return new Search(inputs, frontier).run();
}
