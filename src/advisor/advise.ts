import { UserError } from '../base/errors.js';
import { GIB, MIB } from '../base/units.js';
import { SMALLEST_CACHE_BYTES } from '../config/schema.js';
import type { DeviceProfile } from '../devices/model/profile.js';
import { PRESET_PROFILES } from '../devices/model/profile-presets.js';
import { SimulationPool } from '../simulator/pool.js';
import type { SpooledTrace } from '../trace/spool.js';
import { adviseLayout } from './layout/layout-advice.js';
import { adviseBalance } from './placement/balance.js';
import type { Point } from './placement/frontier.js';
import { adviseSeparations } from './placement/interference.js';
import { recordedAction, ruledAction } from './placement/rules.js';
import { findAdvice } from './placement/search.js';
import { ramTierBytes, type SetupResult, SetupSimulator } from './placement/setup-simulator.js';
import type { Question } from './question.js';
import { assumptionsOf, warningsOf } from './report/caveats.js';
import type { Advice, FrontierPoint, HeatMap, ObjectReport, VolumeReport } from './report/report.js';
import { tomlOf } from './report/toml.js';
import { growthOf } from './workload/growth.js';
import { heatMaps } from './workload/heat-map.js';
import { diskReport, measureDisk } from './workload/measured-disk.js';
import { withSample } from './workload/sample.js';
import { type Part, surveyTrace, type WorkloadSurvey } from './workload/survey.js';
import { describePeers, describeWhole, volumeStreams } from './workload/workload.js';

/** About twenty runs are made on the sample. */
const SAMPLE_REQUESTS = 32_000;
/** The memory of a simulation follows its cache's size, and the sizes tried follow what the trace touches. */
const SAMPLE_BYTES = 2 * GIB;
const CHECK_BYTES = 16 * GIB;
/** Below these a sample stops behaving like the whole. */
const LEAST_SAMPLE_EXTENTS = 24;
const LEAST_SAMPLE_BYTES = 16 * MIB;
const LEAST_SAMPLE_CACHE_BYTES = 2 * MIB;

/** One part in how many each kind of run takes. */
function sampleFactors(
  { trace, touchedBytes, extents }: WorkloadSurvey,
  budgetBytes: number,
): { sample: number; check: number } {
  const most = Math.min(
    extents.list().length / LEAST_SAMPLE_EXTENTS,
    touchedBytes / LEAST_SAMPLE_BYTES,
    budgetBytes / LEAST_SAMPLE_CACHE_BYTES,
  );
  const factor = (wanted: number): number => Math.max(1, Math.min(Math.ceil(wanted), Math.floor(most)));
  return {
    sample: factor(Math.max(trace.requests / SAMPLE_REQUESTS, touchedBytes / SAMPLE_BYTES)),
    check: factor(touchedBytes / CHECK_BYTES),
  };
}

function volumeReports(survey: WorkloadSurvey, uncached: SetupResult, chosen: SetupResult): VolumeReport[] {
  return describePeers(survey, volumeStreams(survey)).map((described, volume) => ({
    ...described,
    size_bytes: survey.trace.volumes[volume].sizeBytes,
    uncached_hdd_seconds: uncached.volumes[volume].hddSeconds,
    hdd_seconds: chosen.volumes[volume].hddSeconds,
  }));
}

function objectReports(survey: WorkloadSurvey, uncached: SetupResult, chosen: SetupResult): ObjectReport[] {
  const named = survey.parts.filter((part): part is Part & { name: string } => part.name !== undefined);
  return describePeers(survey, named)
    .map((described, index) => ({
      ...described,
      volume: survey.trace.volumes[named[index].volume].name,
      kind: named[index].kind,
      action: ruledAction(chosen.setup.rules, described.name) ?? recordedAction(named[index].priority),
      uncached_hdd_seconds: uncached.objects.get(described.name)?.hddSeconds ?? 0,
      hdd_seconds: chosen.objects.get(described.name)?.hddSeconds ?? 0,
    }))
    .sort((a, b) => b.uncached_hdd_seconds - a.uncached_hdd_seconds);
}

/** Answers a question about a trace. `onProgress` gets the name of a stage and the share of it that is done. */
export async function advise(
  trace: SpooledTrace,
  asked: Question,
  onProgress: (stage: string, share: number) => void = () => {},
): Promise<{ advice: Advice; heatMaps: HeatMap[] }> {
  const measured = measureDisk(trace);
  const question =
    asked.volumeProfile || !measured?.profile
      ? asked
      : { ...asked, volumeProfile: measured.profile, isVolumeMeasured: true };
  const { mode } = question.settings;
  const hdd = question.volumeProfile ?? (PRESET_PROFILES.get('hdd') as DeviceProfile);
  const ssd = question.cacheProfile ?? (PRESET_PROFILES.get('ssd') as DeviceProfile);
  onProgress('Describing the workload', 0);
  const survey = surveyTrace(trace, hdd, mode === 'write-back');
  if (survey.whole.requests === 0) {
    throw new UserError('The trace holds no reads or writes.', 'Record it while the database is at work.');
  }
  const growth = growthOf(survey);
  const factors = sampleFactors(survey, question.budgetBytes);
  const pool = new SimulationPool();
  const simulatorFor = (part: SpooledTrace, factor: number): SetupSimulator =>
    new SetupSimulator(pool, question, part, factor, survey.whole.reads);
  const uncached = await simulatorFor(trace, 1).runUncached();
  const findings = await withSample(survey, factors.check, (checkTrace) =>
    withSample(survey, factors.sample, async (sampleTrace) => {
      const check = simulatorFor(checkTrace, factors.check);
      const sample = factors.sample === factors.check ? check : simulatorFor(sampleTrace, factors.sample);
      const leastBytes = Math.max(SMALLEST_CACHE_BYTES, factors.sample * LEAST_SAMPLE_CACHE_BYTES);
      const found = await findAdvice({
        question,
        survey,
        ssd,
        sample,
        check,
        uncached: uncached.cost,
        leastBytes,
        isTooShort: growth.too_short,
        onProgress,
      });
      const runOn = async (reordered: SpooledTrace): Promise<SetupResult> =>
        (
          await simulatorFor(reordered, factors.check).run([found.chosen.setup], (share) =>
            onProgress('Trying a layout', share),
          )
        )[0];
      const layout = await adviseLayout({
        trace: checkTrace,
        factor: factors.check,
        profile: hdd,
        chosen: found.chosen,
        runOn,
      });
      return { ...found, layout };
    }),
  ).finally(() => pool.close());

  const { chosen } = findings;
  const { pricePerGibMonth } = question;
  const pointOf = ({ cacheBytes, cost }: Point): FrontierPoint => ({
    cache_bytes: cacheBytes,
    cost_per_month: pricePerGibMonth === undefined ? null : (cacheBytes / GIB) * pricePerGibMonth,
    ...cost,
  });
  const advice: Advice = {
    growth,
    disk: measured ? diskReport(measured, trace, ssd) : null,
    modes: [chosen, ...findings.otherModes].map(({ setup, cost }) => ({
      mode: setup.mode,
      ...pointOf({ cacheBytes: setup.cacheBytes, cost }),
    })),
    workload: { duration_seconds: trace.durationMs > 0 ? trace.durationMs / 1000 : null, ...describeWhole(survey) },
    volumes: volumeReports(survey, uncached, chosen),
    objects: objectReports(survey, uncached, chosen),
    uncached: uncached.cost,
    frontier: findings.frontier.map(pointOf),
    price:
      pricePerGibMonth === undefined ? null : { per_gib_month: pricePerGibMonth, currency: question.currency ?? null },
    knee_bytes: findings.kneeBytes,
    recommended: {
      reason: findings.reason,
      mode,
      policy: chosen.setup.policy,
      memory_bytes: ramTierBytes(question, chosen.setup),
      ...pointOf({ cacheBytes: chosen.setup.cacheBytes, cost: chosen.cost }),
    },
    sla: findings.sla,
    policies: findings.policies.map(({ setup, cost }) => ({
      policy: setup.policy,
      mode: setup.mode,
      cache_bytes: setup.cacheBytes,
      ...cost,
    })),
    placement: findings.placement,
    balance: adviseBalance(survey, chosen, hdd),
    separations: adviseSeparations(survey, chosen, hdd),
    layout: findings.layout,
    toml: tomlOf(question, chosen.setup, survey.parts, growth.too_short),
    warnings: warningsOf(survey, mode, growth),
    assumptions: assumptionsOf(survey, { hdd, ssd, isMeasured: hdd === measured?.profile }, factors),
  };
  return { advice, heatMaps: heatMaps(survey) };
}
