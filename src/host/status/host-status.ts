import { UserError, type Warning } from '../../base/errors.js';
import { VERSION } from '../../base/system/version.js';
import { resizeWarning } from '../../config/geometry.js';
import type { Config } from '../../config/schema.js';
import { checkDevicesAreFree } from '../../daemon/setup/device-users.js';
import {
  type AlarmReport,
  refusalAlarm,
  type StatusReport,
  type VolumeReport,
} from '../../daemon/status/status-report.js';
import { targetOf } from '../attach/target.js';
import { type Placement, placementOf, survivesRestart, unservedAlarm } from './attachments.js';

/** What `status --json` prints: the cache's own report, with what only the host and the file can tell. */
export interface HostStatus extends StatusReport {
  readonly warnings: readonly Warning[];
  readonly volumes: readonly (VolumeReport & Placement & { readonly survives_restart: boolean | null })[];
}

function devicesInUse(config: Config, report: StatusReport): AlarmReport[] {
  try {
    checkDevicesAreFree(config);
    return [];
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const alarm = refusalAlarm(error);
    if (report.dirty_blocks === 0) return [alarm];
    return [{ ...alarm, remedy: `${alarm.remedy} A volume that is used without its dirty data gets corrupted.` }];
  }
}

/** Of the keys that a report shows, those that the file has otherwise. */
function unappliedChanges({ file, cache, volumes }: Config, report: StatusReport): Warning[] {
  const served = report.volumes.filter(({ path }) => path !== null);
  const isServed = ({ name, path, readOnly }: Config['volumes'][number]): boolean =>
    served.some((one) => one.name === name && one.path === path && one.read_only === readOnly);
  const warn = (remedy: string, keys: Record<string, boolean>): Warning[] => {
    const changed = Object.keys(keys).filter((key) => keys[key]);
    const message = `The daemon does not run with the ${changed.join(' and ')} that ${file} now has.`;
    return changed.length > 0 ? [{ message, remedy }] : [];
  };
  return [
    ...warn('Run `thermocline reload`.', {
      'cache.mode': cache.settings.mode !== report.mode,
      'cache.dirty_limit': cache.settings.dirtyLimit !== report.dirty_limit,
    }),
    ...warn('Restart it.', {
      'cache.path': cache.path !== report.cache_path,
      'cache.policy': cache.policy !== report.policy,
      volumes: served.length !== volumes.length || !volumes.every(isServed),
    }),
  ];
}

function pendingRestart({ version }: StatusReport): Warning[] {
  if (version === VERSION) return [];
  const message = `The daemon runs ${version ? `version ${version}` : 'an older version'}, but this command is version ${VERSION}.`;
  return [{ message, remedy: 'Finish the upgrade with a restart. See docs/operating/upgrading.md.' }];
}

function restartWarning(volume: string): Warning {
  return {
    message: `The I/O of volume "${volume}" will fail if the daemon stops: an earlier release attached it, or its thermocline-holder process has gone.`,
    remedy: `Before the next restart, stop the database, run \`thermocline detach ${volume}\`, and attach it again.`,
  };
}

export async function hostStatus(config: Config, report: StatusReport): Promise<HostStatus> {
  const { state, volumes, capacity_blocks: slots, block_bytes: blockBytes } = report;
  const unserved = await Promise.all(volumes.map(({ name }) => unservedAlarm(targetOf(config, name), state)));
  const survives = await Promise.all(volumes.map(({ name }) => survivesRestart(targetOf(config, name))));
  const fragile = volumes.filter((_, index) => survives[index] === false && !unserved[index]);
  return {
    ...report,
    alarms: [...unserved.flatMap((alarm) => alarm ?? []), ...devicesInUse(config, report), ...report.alarms],
    warnings: [
      ...(report.warnings ?? []),
      ...[resizeWarning(config.cache, { slots, blockBytes }) ?? []].flat(),
      ...fragile.map(({ name }) => restartWarning(name)),
      ...(state === 'serving' ? [...unappliedChanges(config, report), ...pendingRestart(report)] : []),
    ],
    volumes: volumes.map((volume, index) => ({
      ...volume,
      ...placementOf(targetOf(config, volume.name)),
      survives_restart: survives[index],
    })),
  };
}
