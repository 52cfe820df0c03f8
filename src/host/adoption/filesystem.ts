import { existsSync } from 'node:fs';
import { UserError } from '../../base/errors.js';
import { type Mount, mountTable } from '../../devices/local/mount-table.js';
import { bootMountPoints } from '../doctor/fstab.js';
import { type Disk, describeDisk, mountHolding } from './disks.js';
import type { FstabEntry } from './fstab-text.js';
import { propertiesOf } from './systemd-units.js';

const FILESYSTEMS = ['ext4', 'ext3', 'xfs'];
const OWN_DISK = 'Give the database a disk, partition or logical volume of its own, with ext4 or XFS.';

/** A mounted filesystem that can be put behind the cache. */
export interface Filesystem {
  readonly mountPoint: string;
  readonly disk: Required<Disk>;
  readonly sysfsFolder: string;
  readonly entry: FstabEntry;
}

async function diskUnder({ mountPoint, number, source }: Mount, sysfsFolder: string): Promise<Required<Disk>> {
  const others = mountTable().filter((other) => other.number === number && other.mountPoint !== mountPoint);
  if (mountPoint === '/' || others.some((other) => other.mountPoint === '/')) {
    throw new UserError(
      'The folder is on the root filesystem, which cannot be unmounted to put the cache under it.',
      OWN_DISK,
    );
  }
  if (!existsSync(sysfsFolder)) {
    throw new UserError(
      `${mountPoint} is mounted from ${source}, which is not ext4 or XFS on one block device.`,
      OWN_DISK,
    );
  }
  const { node, lastingName, filesystem = 'an unknown filesystem', filesystemUuid } = await describeDisk(sysfsFolder);
  if (!FILESYSTEMS.includes(filesystem) || !filesystemUuid) {
    throw new UserError(`${mountPoint} is ${filesystem} on ${node}.`, OWN_DISK);
  }
  if (others.length > 0) {
    throw new UserError(
      `${node} is mounted on both ${mountPoint} and ${others[0].mountPoint}.`,
      'Keep one mount. A symbolic link can stand in for a bind mount.',
    );
  }
  if (!lastingName) {
    throw new UserError(
      `${node} has no name under /dev/disk that it would keep across a reboot.`,
      'Set it up with `init` and `attach`, as docs/operating/by-hand.md describes.',
    );
  }
  return { node, lastingName, filesystem, filesystemUuid };
}

async function entryFor(mountPoint: string, { node }: Disk, fstab: readonly FstabEntry[]): Promise<FstabEntry> {
  const entries = fstab.filter((entry) => entry.mountPoint === mountPoint);
  const { FragmentPath } = await propertiesOf(mountPoint, 'FragmentPath');
  if (FragmentPath && !FragmentPath.startsWith('/run/systemd/generator')) {
    throw new UserError(`${mountPoint} is mounted by ${FragmentPath}.`, 'Replace that unit with a line in /etc/fstab.');
  }
  if (entries.length !== 1) {
    throw new UserError(
      `/etc/fstab has ${entries.length || 'no'} lines for ${mountPoint}, so it is not clear how a boot mounts it.`,
      'Give it one line. If cluster software mounts it, use `init` and `attach` from there instead.',
    );
  }
  const onDemand = entries[0].options?.split(',').find((option) => /^(noauto|x-systemd\.automount)$/.test(option));
  if (onDemand) {
    throw new UserError(
      `/etc/fstab has ${onDemand} for ${mountPoint}, and an adopted volume is mounted at every boot.`,
      'Take that option out. If cluster software mounts it, use `init` and `attach` from there instead.',
    );
  }
  const targets = await bootMountPoints(node);
  if (targets.length !== 1 || !fstab.some((entry) => entry === entries[0] && entry.target === targets[0])) {
    throw new UserError(
      `${node} is mounted on ${mountPoint}, but /etc/fstab would mount it ${targets.length > 0 ? `on ${targets.join(' and ')}` : 'nowhere'}.`,
      `Leave it one line, for ${mountPoint}.`,
    );
  }
  return entries[0];
}

/** Finds the filesystem that holds a folder, or says why it cannot be adopted. */
export async function filesystemOf(folder: string, fstab: readonly FstabEntry[]): Promise<Filesystem> {
  const mount = mountHolding(folder);
  const sysfsFolder = `/sys/dev/block/${mount.number}`;
  const disk = await diskUnder(mount, sysfsFolder);
  if (/[\p{Cc}"'\\]|\s$/u.test(mount.mountPoint)) {
    throw new UserError(
      `The mount point ${mount.mountPoint} has a quote, a backslash or an invisible character, which systemd units mangle.`,
      'Mount the disk on a folder with a plainer name.',
    );
  }
  return { mountPoint: mount.mountPoint, disk, sysfsFolder, entry: await entryFor(mount.mountPoint, disk, fstab) };
}
