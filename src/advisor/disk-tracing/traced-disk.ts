import { existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { messageOf, UserError } from '../../base/errors.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { entriesOf, majorMinor, readAttribute, statOrNothing } from '../../devices/local/sysfs.js';

const REMEDY = "Give the database's folder, or its disk, partition or logical volume, such as /dev/sdb1.";

/** A disk, partition or logical volume, as the kernel's block events know it. */
export interface TracedDisk {
  readonly path: string;
  /** `MAJOR:MINOR` of the whole disk. The events of a partition carry its disk's number and sectors. */
  readonly wholeDiskNumber: string;
  readonly startBytes: number;
  readonly sizeBytes: number;
  /** Real disks have a request queue. LVM, LUKS and software RAID pass each bio straight on. */
  readonly hasRequestQueue: boolean;
  /** Where each filesystem on it starts, by its `MAJOR:MINOR`: the device itself, and any partitions. */
  readonly filesystemStartsBytes: ReadonlyMap<string, number>;
  /** The folder that the user named, or else the mount points of the device. */
  readonly folders: readonly string[];
}

function sizeAttribute(folder: string, name: string): number {
  return Number(readAttribute(`${folder}/${name}`) ?? 0) * SECTOR_BYTES;
}

/** Btrfs gives its files a made-up device number, so the mount's source is asked next. */
function numberBeneath(path: string, deviceNumber: bigint): string {
  const number = majorMinor(deviceNumber);
  if (existsSync(`/sys/dev/block/${number}`)) return number;
  const folder = `${realpathSync(path)}/`;
  const mount = mountTable()
    .filter(({ mountPoint }) => folder.startsWith(mountPoint.replace(/\/?$/, '/')))
    .sort((a, b) => a.mountPoint.length - b.mountPoint.length)
    .at(-1);
  const source = mount?.source.startsWith('/') ? statOrNothing(mount.source) : undefined;
  if (source?.isBlockDevice()) return majorMinor(source.rdev);
  throw new UserError(`${path} is not on a block device${mount ? `: it is on ${mount.source}` : ''}.`, REMEDY);
}

function statOf(path: string): { isDevice: boolean; number: string } {
  try {
    const stats = statSync(path, { bigint: true });
    if (stats.isBlockDevice()) return { isDevice: true, number: majorMinor(stats.rdev) };
    if (stats.isDirectory()) return { isDevice: false, number: numberBeneath(path, stats.dev) };
  } catch (error) {
    throw error instanceof UserError ? error : new UserError(`Cannot find ${path}: ${messageOf(error)}.`, REMEDY);
  }
  throw new UserError(`${path} is neither a block device nor a folder.`, REMEDY);
}

/** Takes a block device, or a folder on one. */
export function findTracedDisk(deviceOrFolder: string): TracedDisk {
  const { isDevice, number } = statOf(deviceOrFolder);
  if (!existsSync(`/sys/dev/block/${number}`)) throw new UserError(`No disk is behind ${deviceOrFolder}.`, REMEDY);
  const own = realpathSync(`/sys/dev/block/${number}`);
  const wholeDisk = existsSync(`${own}/partition`) ? dirname(own) : own;
  const sizeBytes = sizeAttribute(own, 'size');
  if (sizeBytes === 0) throw new UserError(`No disk is behind ${deviceOrFolder}.`, REMEDY);
  const filesystemStartsBytes = new Map([[number, 0]]);
  for (const partition of entriesOf(own).map((name) => `${own}/${name}`)) {
    if (!existsSync(`${partition}/partition`)) continue;
    filesystemStartsBytes.set(readAttribute(`${partition}/dev`) ?? '', sizeAttribute(partition, 'start'));
  }
  const mounts = mountTable().filter((mount) => filesystemStartsBytes.has(mount.number));
  const mapperName = readAttribute(`${own}/dm/name`);
  const mapperPath = `/dev/mapper/${mapperName}`;
  const foundPath = mapperName && existsSync(mapperPath) ? mapperPath : `/dev/${basename(own).replaceAll('!', '/')}`;
  return {
    path: isDevice ? deviceOrFolder : foundPath,
    wholeDiskNumber: readAttribute(`${wholeDisk}/dev`) ?? number,
    startBytes: sizeAttribute(own, 'start'),
    sizeBytes,
    hasRequestQueue: existsSync(`${wholeDisk}/mq`),
    filesystemStartsBytes,
    folders: isDevice ? mounts.map(({ mountPoint }) => mountPoint) : [realpathSync(deviceOrFolder)],
  };
}
