import { UserError } from '../../base/errors.js';
import { entriesOf, readAttribute } from '../../devices/local/sysfs.js';
import { usersOf } from '../attach/usage.js';
import { mountHolding, mountsInside, privateMounters } from './disks.js';
import { type FstabEntry, hasOption } from './fstab-text.js';
import { type AdoptionRecord, isWithin, type Outage } from './record.js';
import { type RunningServer, runningServers, withUnit } from './servers.js';
import { AGENT_UNIT, DAEMON_UNIT } from './system-files.js';
import { dependentsOf, serviceOf } from './systemd-units.js';

const MOST_NAMED = 5;

export function serversOn(mountPoint: string): RunningServer[] {
  return runningServers().filter(({ folders }) => folders.some(({ path }) => isWithin(path, mountPoint)));
}

/** What would have to stop now for the filesystem to be unmounted, together with what an unfinished run stopped. */
export async function outageFor(mountPoint: string, unfinished?: Outage): Promise<Outage> {
  const running = await Promise.all(serversOn(mountPoint).map(withUnit));
  const stopped = unfinished?.servers.filter(({ unit }) => !running.some((one) => one.unit === unit)) ?? [];
  const dependents = await dependentsOf(running.map(({ unit }) => unit));
  return {
    servers: [...running, ...stopped],
    dependentUnits: [...new Set([...dependents, ...(unfinished?.dependentUnits ?? [])])],
    innerMounts: [...new Set([...mountsInside(mountPoint), ...(unfinished?.innerMounts ?? [])])].sort(),
  };
}

/** Each has to be mounted again afterwards, and at every boot, from its line in /etc/fstab. */
export function checkInnerMounts(mountPoint: string, inner: readonly string[], fstab: readonly FstabEntry[]): void {
  const automounted = fstab.find(
    (entry) => inner.includes(entry.mountPoint) && hasOption(entry, 'x-systemd.automount'),
  );
  if (automounted) {
    throw new UserError(
      `${automounted.mountPoint} is an automount inside ${mountPoint}, and would be in the way at boot.`,
      'Mount it elsewhere and link to it, or take x-systemd.automount out of /etc/fstab.',
    );
  }
  const unlisted = inner.find((folder) => !fstab.some((entry) => entry.mountPoint === folder && entry.options));
  if (unlisted === undefined) return;
  throw new UserError(
    `${unlisted} is mounted inside ${mountPoint}, and /etc/fstab has no line with options for it.`,
    'Add one, or unmount it.',
  );
}

export function checkNoneAdoptedInside(mountPoint: string, others: AdoptionRecord['adoptions'], then: string): void {
  const inner = others.find((other) => other.mountPoint !== mountPoint && isWithin(other.mountPoint, mountPoint));
  if (!inner) return;
  throw new UserError(
    `${inner.mountPoint} is cached, and is mounted inside ${mountPoint}.`,
    `Run \`thermocline remove ${inner.mountPoint}\` first${then}.`,
  );
}

/** Finds what would keep the filesystem mounted after the database has stopped. */
export function checkOnlyDatabaseUses(mountPoint: string, { servers, dependentUnits }: Outage): void {
  const mount = mountHolding(mountPoint);
  if (mount.mountPoint !== mountPoint) return;
  const stopping = [...servers.map(({ unit }) => unit), ...dependentUnits, AGENT_UNIT, DAEMON_UNIT];
  const stays = (pid: number): boolean => pid !== process.pid && !stopping.includes(serviceOf(pid) ?? '');
  const processes = [
    ...usersOf([mountPoint]).filter((user) => stays(Number(/\((\d+)\)$/.exec(user)?.[1]))),
    ...privateMounters(mount)
      .filter(stays)
      .map((pid) => `a mount in the namespace of ${readAttribute(`/proc/${pid}/comm`)} (${pid})`),
  ];
  const swapFiles = (readAttribute('/proc/swaps') ?? '').split('\n').map((line) => line.split(/\s/)[0]);
  const loops = entriesOf('/sys/block').filter((name) =>
    isWithin(readAttribute(`/sys/block/${name}/loop/backing_file`) ?? '', mountPoint),
  );
  const users = [
    ...processes,
    ...swapFiles.filter((path) => isWithin(path, mountPoint)).map((path) => `the swap file ${path}`),
    ...loops.map((name) => `/dev/${name}`),
  ];
  if (users.length === 0) return;
  const more = users.length > MOST_NAMED ? ` and ${users.length - MOST_NAMED} more` : '';
  throw new UserError(
    `${mountPoint} could not be unmounted: besides the database, it is in use by ${users.slice(0, MOST_NAMED).join(', ')}${more}.`,
    'Stop them first. A shell only has to leave the folder.',
  );
}
