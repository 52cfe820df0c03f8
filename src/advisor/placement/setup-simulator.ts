import type { Mode } from '../../cache/core/settings.js';
import { geometryFor } from '../../config/geometry.js';
import { planMemory } from '../../config/memory-plan.js';
import { type Job, NO_CACHE, type Result, type Usage } from '../../simulator/job.js';
import type { SimulationPool } from '../../simulator/pool.js';
import { simulate } from '../../simulator/simulate.js';
import type { SpooledTrace } from '../../trace/spool.js';
import type { Question } from '../question.js';
import type { Cost } from '../report/report.js';
import { prioritiesOf, type Rules } from './rules.js';

/** All the runs on a shorter trace are done before workers would have warmed up. */
const MOST_REQUESTS_ON_THIS_THREAD = 8000;

/** A configuration to try. */
export interface Setup {
  readonly cacheBytes: number;
  readonly policy: string;
  readonly mode: Mode;
  readonly rules?: Rules;
}

export interface SetupResult {
  readonly setup: Setup;
  readonly cost: Cost;
  readonly volumes: readonly Usage[];
  readonly objects: ReadonlyMap<string, Usage>;
}

export function ramTierBytes(question: Question, { cacheBytes, policy }: Setup): number {
  const choices = { cache: { policy }, memory: { sizeBytes: question.memoryBytes } };
  return planMemory(choices, geometryFor(cacheBytes, question.blockBytes)).ramTierBytes;
}

function sumOf(usages: readonly Usage[], factor: number): Usage {
  const total = (field: keyof Usage): number => factor * usages.reduce((sum, usage) => sum + usage[field], 0);
  return {
    reads: total('reads'),
    readMisses: total('readMisses'),
    writes: total('writes'),
    hddSeconds: total('hddSeconds'),
  };
}

/** Tries set-ups on a trace that holds one part in `factor` of the real one, and scales the results back up. */
export class SetupSimulator {
  private readonly outcomes = new Map<string, SetupResult>();

  constructor(
    private readonly pool: SimulationPool,
    private readonly question: Question,
    private readonly trace: SpooledTrace,
    private readonly factor: number,
    /** Of the real trace. */
    private readonly reads: number,
  ) {}

  /** Each set-up is simulated once, however often it is asked for. */
  async run(setups: readonly Setup[], onProgress: (share: number) => void): Promise<SetupResult[]> {
    const untried = new Map(setups.map((setup) => [keyOf(setup), setup]));
    for (const key of this.outcomes.keys()) untried.delete(key);
    const jobs = [...untried.values()].map((setup) => this.jobOf(setup));
    const results = await this.simulate(jobs, onProgress);
    [...untried].forEach(([key, setup], index) => {
      this.outcomes.set(key, this.outcomeOf(setup, results[index]));
    });
    return setups.map((setup) => this.outcomes.get(keyOf(setup)) as SetupResult);
  }

  async runUncached(): Promise<SetupResult> {
    const setup: Setup = { policy: NO_CACHE, cacheBytes: 0, mode: 'pass-through' };
    return this.outcomeOf(setup, await simulate(this.trace, { ...setup, volumeProfile: this.question.volumeProfile }));
  }

  private async simulate(jobs: readonly Job[], onProgress: (share: number) => void): Promise<Result[]> {
    if (this.trace.requests > MOST_REQUESTS_ON_THIS_THREAD) {
      return this.pool.run(this.trace, jobs, (done, total) => onProgress(done / total));
    }
    const results: Result[] = [];
    for (const job of jobs) {
      onProgress(results.length / jobs.length);
      results.push(await simulate(this.trace, job));
    }
    return results;
  }

  private jobOf(setup: Setup): Job {
    const { question, factor } = this;
    const { policy, mode, rules } = setup;
    const { settings } = question;
    return {
      policy,
      cacheBytes: Math.floor(setup.cacheBytes / factor),
      memoryBytes: Math.floor(ramTierBytes(question, setup) / factor),
      memoryPolicy: question.memoryPolicy,
      blockBytes: geometryFor(setup.cacheBytes, question.blockBytes).blockBytes,
      settings: {
        ...settings,
        mode,
        maxDirtyAgeMs: settings.maxDirtyAgeMs / factor,
        pinLimit: rules?.pinLimit ?? settings.pinLimit,
      },
      priorities: rules && prioritiesOf(rules),
      volumeProfile: question.volumeProfile,
      hidesCosts: question.isVolumeMeasured,
      cacheProfile: question.cacheProfile,
    };
  }

  private outcomeOf(setup: Setup, result: Result): SetupResult {
    const { factor, reads } = this;
    const byName = new Map<string, Usage[]>();
    for (const [objectId, usage] of result.objects) {
      const name = this.trace.objects.get(objectId);
      if (name !== undefined) byName.set(name, [...(byName.get(name) ?? []), usage]);
    }
    return {
      setup,
      cost: {
        hdd_seconds: factor * result.hddSeconds,
        io_seconds: factor * (result.hddSeconds + result.ssdSeconds),
        read_hit_ratio: reads === 0 ? null : Math.max(0, 1 - (factor * result.readMisses) / reads),
        ssd_written_bytes: factor * result.ssdWrittenBytes,
      },
      volumes: result.volumes.map((usage) => sumOf([usage], factor)),
      objects: new Map([...byName].map(([name, usages]) => [name, sumOf(usages, factor)])),
    };
  }
}

function keyOf({ cacheBytes, policy, mode, rules }: Setup): string {
  return JSON.stringify([cacheBytes, policy, mode, rules]);
}
