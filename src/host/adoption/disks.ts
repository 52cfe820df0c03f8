import { readdirSync } from 'node:fs';
import { type Mount, mountTable } from '../../devices/local/mount-table.js';
import { entriesOf, readAttribute } from '../../devices/local/sysfs.js';
import { runTool } from '../attach/tools.js';
import { isWithin } from './record.js';

/** Best first. The names by UUID and label are left out, since the attached volume takes them over. */
const LASTING_NAMES = [
  /^\/dev\/disk\/by-id\/(dm|md)-uuid-/,
  /^\/dev\/disk\/by-id\/(wwn-|nvme-eui\.)/,
  /^\/dev\/disk\/by-id\/(?!lvm-pv-uuid)/,
  /^\/dev\/rbd\//,
  /^\/dev\/disk\/by-path\//,
  /^\/dev\/xvd/,
  // A clone of the whole disk has this one too.
  /^\/dev\/disk\/by-partuuid\//,
];
/** Such a name needs no quoting in a unit, a udev rule or a shell. */
const PLAIN_NAME = /^[\w/:.+@=-]+$/;

export interface Disk {
  /** Such as /dev/sdb1. */
  readonly node: string;
  /** One that it keeps across reboots. */
  readonly lastingName?: string;
  readonly filesystem?: string;
  readonly filesystemUuid?: string;
}

export function lastingNameAmong(names: readonly string[]): string | undefined {
  const plain = names.filter((name) => PLAIN_NAME.test(name)).sort();
  return LASTING_NAMES.flatMap((pattern) => plain.filter((name) => pattern.test(name)))[0];
}

/** What udev knows of the block device at this path under /dev or /sys. */
export async function describeDisk(path: string): Promise<Disk> {
  const lines = await runTool('udevadm', ['info', '--query=property', path], 'Check that udev is running.');
  const property = (name: string): string | undefined => new RegExp(`^${name}=(.+)$`, 'm').exec(lines)?.[1];
  const node = property('DEVNAME') ?? path;
  return {
    node,
    lastingName: lastingNameAmong([node, ...(property('DEVLINKS')?.split(' ') ?? [])]),
    filesystem: property('ID_FS_TYPE'),
    filesystemUuid: property('ID_FS_UUID'),
  };
}

/** Whether it is, or lies on, a dm-crypt device. */
export function isEncrypted(sysfsFolder: string): boolean {
  if (readAttribute(`${sysfsFolder}/dm/uuid`)?.startsWith('CRYPT-')) return true;
  return entriesOf(`${sysfsFolder}/slaves`).some((name) => isEncrypted(`/sys/class/block/${name}`));
}

/** The mount that holds a path, whose links must be resolved already. */
export function mountHolding(path: string): Mount {
  return mountTable().findLast(({ mountPoint }) => isWithin(path, mountPoint)) as Mount;
}

/** Outermost first. */
export function mountsInside(folder: string): string[] {
  const inside = mountTable().filter(({ mountPoint }) => mountPoint !== folder && isWithin(mountPoint, folder));
  return [...new Set(inside.map(({ mountPoint }) => mountPoint))].sort();
}

/** The processes, such as containers, that have a copy of the mount which an unmount here would not reach. */
export function privateMounters({ number, mountPoint }: Mount): number[] {
  const own = readAttribute('/proc/self/mountinfo');
  const staysMounted = (line: string): boolean => {
    const [, , device, root, target, ...rest] = line.split(' - ')[0].split(' ');
    const followsHost =
      root === '/' && target === mountPoint.replaceAll(' ', '\\040') && /master:|shared:/.test(`${rest}`);
    return device === number && !followsHost;
  };
  const pids = readdirSync('/proc').map(Number).filter(Boolean);
  return pids.filter((pid) => {
    const table = readAttribute(`/proc/${pid}/mountinfo`);
    return table !== own && table?.split('\n').some(staysMounted);
  });
}
