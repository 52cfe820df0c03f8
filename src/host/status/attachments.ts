import type { AlarmReport, StatusReport } from '../../daemon/status/status-report.js';
import { findAttachment } from '../attach/attach.js';
import { legacyDriver } from '../attach/legacy-driver.js';
import type { Target } from '../attach/target.js';
import { mountsOf } from '../attach/usage.js';

/** Where a volume shows on this host. */
export interface Placement {
  readonly attached_device: string | null;
  readonly mount_points: readonly string[];
}

export function placementOf(target: Target): Placement {
  const device = findAttachment(target)?.device;
  const mounts = device ? mountsOf(device).reverse() : [];
  return { attached_device: device ?? null, mount_points: mounts.map(({ mountPoint }) => mountPoint) };
}

/** Whether a restart of the daemon only pauses the volume's I/O. Null if it is not attached. */
export async function survivesRestart(target: Target): Promise<boolean | null> {
  return (await findAttachment(target)?.driver.survivesRestart(target)) ?? null;
}

/** Such as "attached as /dev/nbd0 and mounted on /srv". */
export function describePlacement({ attached_device, mount_points }: Placement): string {
  if (attached_device === null) return 'not attached';
  return `attached as ${attached_device}${mount_points.length > 0 ? ` and mounted on ${mount_points.join(', ')}` : ''}`;
}

/** For a device whose I/O reaches no daemon. */
export async function unservedAlarm(target: Target, state: StatusReport['state']): Promise<AlarmReport | undefined> {
  const { driver, device } = findAttachment(target) ?? {};
  const isServing = state === 'serving';
  if (!driver || !device || (isServing && !(await driver.isCutOff(target, device)))) return undefined;
  const { volume } = target;
  const alarm = (reason: string, remedy: string): AlarmReport => {
    const message = `Volume "${volume}" is ${describePlacement(placementOf(target))}, but ${reason}.`;
    return { kind: 'not_served', volume, message, remedy };
  };
  const detach = `Stop the database, run \`thermocline detach ${volume}\``;
  if (isServing)
    return alarm(
      'that device is left from an earlier daemon and cannot be reconnected',
      `${detach}, and attach again.`,
    );
  return driver === legacyDriver
    ? alarm('no daemon serves it, so its I/O fails', `${detach}, start the daemon and attach again.`)
    : alarm('no daemon serves it, so its I/O waits, and in the end fails', 'Start the daemon.');
}
