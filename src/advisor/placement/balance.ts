import { formatSize } from '../../base/units.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import type { BalanceReport } from '../report/report.js';
import type { WorkloadSurvey } from '../workload/survey.js';
import type { SetupResult } from './setup-simulator.js';
import { type Balance, balanceDisks, type StoredObject } from './storm.js';
import { copySeconds, isWorthAChange, MOST_REPEATS_TO_REPAY } from './worth.js';

/** As a share of the busiest volume's time. */
const TOLERANCE = 0.05;
const MOST_RANGES = 512;
const MOST_RANGES_PER_VOLUME = 16;

type Movable = StoredObject & { readonly name: string };

/** The named objects, and what is left on each volume, which stays. */
function namedObjects({ parts }: WorkloadSurvey, outcome: SetupResult): Movable[] {
  const objects = parts.flatMap(({ name, volume, touchedBytes }) =>
    name === undefined
      ? []
      : [{ name, disk: volume, sizeBytes: touchedBytes, load: outcome.objects.get(name)?.hddSeconds ?? 0 }],
  );
  const rests = outcome.volumes.map(({ hddSeconds }, disk) => {
    const namedSeconds = objects.reduce((sum, object) => sum + (object.disk === disk ? object.load : 0), 0);
    return {
      name: '',
      disk,
      sizeBytes: parts[disk].touchedBytes,
      load: Math.max(0, hddSeconds - namedSeconds),
      fixed: true,
    };
  });
  return [...objects, ...rests];
}

/** Without names, ranges of addresses stand in, each with a share of its volume's time as on the bare disk. */
function addressRanges({ extents, volumes }: WorkloadSurvey, outcome: SetupResult): Movable[] {
  const perVolume = Math.min(MOST_RANGES_PER_VOLUME, Math.floor(MOST_RANGES / volumes.length));
  const all = extents.list();
  return volumes.flatMap((stream, disk) => {
    const own = all.filter(({ volume }) => volume === disk);
    const step = Math.ceil(own.length / perVolume);
    const ranges: Movable[] = [];
    for (let first = 0; first < own.length; first += step) {
      const members = own.slice(first, first + step);
      const startBytes = members[0].index * extents.extentBytes;
      const sizeBytes = (members[members.length - 1].index + 1) * extents.extentBytes - startBytes;
      const share = members.reduce((sum, { diskMs }) => sum + diskMs, 0) / stream.diskMs;
      const name = `the range from ${formatSize(startBytes)}`;
      ranges.push({ name, disk, sizeBytes, load: share * outcome.volumes[disk].hddSeconds });
    }
    return ranges;
  });
}

/** Takes back each move that spares the busiest volume too little to repay its copying, where its old place has room. */
function withoutIdleMoves(
  balance: Balance,
  objects: readonly Movable[],
  capacitiesBytes: readonly number[],
  profile: DeviceProfile,
): Balance {
  let kept = balance;
  const bytesOn = (disk: number): number =>
    objects.reduce((sum, { sizeBytes }, object) => sum + (kept.disks[object] === disk ? sizeBytes : 0), 0);
  for (const object of [...objects.keys()].sort((a, b) => objects[b].sizeBytes - objects[a].sizeBytes)) {
    const { disk, load, sizeBytes } = objects[object];
    const target = kept.disks[object];
    if (target === disk || bytesOn(disk) + sizeBytes > capacitiesBytes[disk]) continue;
    const loads = kept.loads.with(disk, kept.loads[disk] + load).with(target, kept.loads[target] - load);
    const savedSeconds = Math.max(...loads) - Math.max(...kept.loads);
    if (savedSeconds * MOST_REPEATS_TO_REPAY > copySeconds(profile, sizeBytes)) continue;
    kept = { disks: kept.disks.with(object, disk), loads, movedBytes: kept.movedBytes - sizeBytes, balanced: false };
  }
  return kept;
}

/** STORM, on the disk time that is left once the cache has taken its part. */
export function adviseBalance(
  survey: WorkloadSurvey,
  outcome: SetupResult,
  profile: DeviceProfile,
): BalanceReport | null {
  const { volumes, format } = survey.trace;
  if (volumes.length < 2) return null;
  const isNamed = survey.parts.length > volumes.length;
  const objects = isNamed ? namedObjects(survey, outcome) : addressRanges(survey, outcome);
  const busiestSeconds = Math.max(...outcome.volumes.map(({ hddSeconds }) => hddSeconds));
  // Only our own recordings know how large a volume is.
  const disks = volumes.map(({ sizeBytes }) => ({
    maxLoad: busiestSeconds || 1,
    capacityBytes: format === 'thermocline' ? sizeBytes : Infinity,
  }));
  const capacitiesBytes = disks.map(({ capacityBytes }) => capacityBytes);
  const balance = withoutIdleMoves(balanceDisks(disks, objects, TOLERANCE), objects, capacitiesBytes, profile);
  const afterSeconds = Math.max(...balance.loads);
  const report = { busiest_hdd_seconds_before: busiestSeconds };
  if (!isWorthAChange(busiestSeconds - afterSeconds, busiestSeconds, copySeconds(profile, balance.movedBytes))) {
    const balanced = balance.balanced && balance.movedBytes === 0;
    return { balanced, moved_bytes: 0, ...report, busiest_hdd_seconds: busiestSeconds, moves: [] };
  }
  return {
    balanced: balance.balanced,
    moved_bytes: balance.movedBytes,
    ...report,
    busiest_hdd_seconds: afterSeconds,
    moves: objects.flatMap(({ name, disk, sizeBytes }, object) =>
      balance.disks[object] === disk
        ? []
        : [{ name, from: volumes[disk].name, to: volumes[balance.disks[object]].name, bytes: sizeBytes }],
    ),
  };
}
