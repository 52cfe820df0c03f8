import type { Mode } from '../../cache/core/settings.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import type { Survey } from '../workload/survey.js';
import { lateGrowth } from '../workload/workload.js';

/** A trace that touches new data at a steady rate finds an eighth of it in its last eighth. */
const STILL_GROWING = 0.06;

const WRITE_BACK_RISK =
  'In write-back mode recent writes are on the SSD alone: if it fails, they are lost and the database must be restored. ' +
  'Mirror the SSD, or use --mode write-through, in which losing it loses nothing.';

export function warningsOf(survey: Survey, mode: Mode): string[] {
  const growth = lateGrowth(survey);
  const short =
    `The trace may be too short: ${Math.round(100 * growth)}% of the data that it touches first appears in its last eighth. ` +
    'First reads miss at any size, so a longer trace may show more gain, and a need for more SSD.';
  return [
    ...(mode === 'write-back' ? [WRITE_BACK_RISK] : []),
    ...survey.trace.warnings,
    ...(growth > STILL_GROWING ? [short] : []),
  ];
}

export function assumptionsOf(
  { trace, parts }: Survey,
  { hdd, ssd }: { hdd: DeviceProfile; ssd: DeviceProfile },
  factors: { sample: number; check: number },
): string[] {
  const checked = factors.check === 1 ? 'the whole trace' : `one part in ${factors.check}`;
  return [
    `Times are modelled I/O time, not query time: each volume is one "${hdd.name}" and the cache is on one "${ssd.name}".${hdd.raid ? " An array's time is the sum over its disks." : ''} \`thermocline calibrate\` measures your own.`,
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
