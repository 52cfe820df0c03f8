import { closeSync, constants, openSync, readdirSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { codeOf } from '../../base/errors.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { readAttribute } from '../../devices/local/sysfs.js';

// Nothing here looks inside a mounted filesystem, which would hang while its daemon is down.

function orNothing<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** The device and its partitions. */
export function nodesOf(device: string): string[] {
  const name = basename(device);
  const partitions = readdirSync(`/sys/block/${name}`).filter((entry) => entry.startsWith(`${name}p`));
  return [device, ...partitions.map((partition) => `/dev/${partition}`)];
}

/** Where the device and its partitions are mounted, newest first. A `covered` mount has another's on or inside it. */
export function mountsOf(device: string): { mountPoint: string; covered: boolean }[] {
  const nodes = nodesOf(device);
  const numbers = nodes.map((node) => readAttribute(`/sys/class/block/${basename(node)}/dev`));
  const table = mountTable();
  const ours = table.filter(({ number, source }) => numbers.includes(number) || nodes.includes(source));
  return ours.reverse().map(({ id, mountPoint }) => ({
    mountPoint,
    covered: table.some((other) => other.parentId === id && !ours.includes(other)),
  }));
}

/** The processes that have one of these paths, or anything under one, open or as their working folder. */
export function usersOf(paths: readonly string[]): string[] {
  const isInside = (link: string): boolean => {
    const opened = orNothing(() => readlinkSync(link));
    return paths.some((path) => opened === path || opened?.startsWith(`${path}/`));
  };
  const uses = (pid: string): boolean =>
    isInside(`/proc/${pid}/cwd`) ||
    (orNothing(() => readdirSync(`/proc/${pid}/fd`)) ?? []).some((fd) => isInside(`/proc/${pid}/fd/${fd}`));
  return readdirSync('/proc')
    .filter((entry) => /^\d+$/.test(entry) && uses(entry))
    .map((pid) => `${readAttribute(`/proc/${pid}/comm`)} (${pid})`);
}

/** Whether the kernel itself holds the device: for a mount in any namespace, LVM, RAID or swap. */
export function isClaimed(device: string): boolean {
  try {
    closeSync(openSync(device, constants.O_RDONLY | constants.O_EXCL));
    return false;
  } catch (error) {
    return codeOf(error) === 'EBUSY';
  }
}
