import type { Mode } from '../../cache/core/settings.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import type { WorkloadSurvey } from '../workload/survey.js';
import { tooShortText } from './answer.js';
import type { GrowthReport } from './report.js';

const WRITE_BACK_RISK =
  'In write-back mode recent writes are on the SSD alone: if it fails, they are lost and the database must be restored. ' +
  'Mirror the SSD, or use --mode write-through, in which losing it loses nothing.';

export function warningsOf({ trace }: WorkloadSurvey, mode: Mode, growth: GrowthReport): string[] {
  return [
    ...(growth.too_short ? [tooShortText(growth)] : []),
    ...(mode === 'write-back' ? [WRITE_BACK_RISK] : []),
    ...trace.warnings,
  ];
}

export function assumptionsOf(
  { trace, parts }: WorkloadSurvey,
  { hdd, ssd, isMeasured }: { hdd: DeviceProfile; ssd: DeviceProfile; isMeasured: boolean },
  factors: { sample: number; check: number },
): string[] {
  const checked = factors.check === 1 ? 'the whole trace' : `one part in ${factors.check}`;
  const disk = isMeasured ? 'the disk is as fast as it was in the trace,' : `each volume is one "${hdd.name}"`;
  return [
    `Times are modelled I/O time, not query time: ${disk} and the cache is on one "${ssd.name}".${hdd.raid ? " An array's time is the sum over its disks." : ''} \`thermocline calibrate\` measures your own.`,
    'Query plans, and so the requests, stay as they are when the storage gets faster.',
    'The trace is typical, and long enough to warm the cache. Each figure includes the cold start and a final drain.',
    factors.sample > factors.check &&
      `Sizes and policies were compared on one part in ${factors.sample} of the addresses, and the advice was checked on ${checked}.`,
    factors.sample === factors.check && factors.check > 1 && `Every run used ${checked} of the addresses.`,
    parts.length > trace.volumes.length &&
      "A table's size is what the trace touches of it: the whole may take more room to pin or to move. Rules need `thermocline agent` running.",
    parts.length > trace.volumes.length &&
      'A trace holds no pages, so reading ahead along an index is not simulated. Only what repeats is read ahead.',
    trace.volumes.length > 1 &&
      'Moves are suggestions, not simulated: check that the target has room. Thermocline moves nothing.',
  ].filter((sentence) => typeof sentence === 'string');
}
