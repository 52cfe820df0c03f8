import { existsSync, readdirSync, realpathSync, statfsSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { readAttribute, sysfsFolder } from '../../devices/local/sysfs.js';

/** The magic numbers of statfs(2): tmpfs and ramfs; NFS, CIFS, SMB2 and CephFS. */
const MEMORY_FILESYSTEMS = [0x01021994, 0x858458f6];
const REMOTE_FILESYSTEMS = [0x6969, 0xff534d42, 0xfe534d42, 0x00c36400];

/** Where a path's bytes are, or would be once it is created. */
export interface Storage {
  /** The path itself, or the nearest folder above it that exists. */
  readonly existingPath: string;
  readonly isInMemory: boolean;
  readonly isRemote: boolean;
  readonly isBlockDevice: boolean;
  readonly freeBytes: number;
  /** The whole disks beneath, through partitions, LVM and RAID, such as "sda". */
  readonly disks: readonly string[];
}

function disksUnder(link: string): string[] {
  if (!existsSync(link)) return [];
  const folder = realpathSync(link);
  if (existsSync(join(folder, 'partition'))) return disksUnder(dirname(folder));
  const lower = existsSync(join(folder, 'slaves')) ? readdirSync(join(folder, 'slaves')) : [];
  return lower.length === 0 ? [basename(folder)] : lower.flatMap((name) => disksUnder(join(folder, 'slaves', name)));
}

export function storageOf(path: string): Storage {
  if (!existsSync(path)) return storageOf(dirname(path));
  const stats = statSync(path, { bigint: true });
  const isBlockDevice = stats.isBlockDevice();
  const { type, bavail, bsize } = statfsSync(path);
  return {
    existingPath: path,
    isInMemory: !isBlockDevice && MEMORY_FILESYSTEMS.includes(type),
    isRemote: !isBlockDevice && REMOTE_FILESYSTEMS.includes(type),
    isBlockDevice,
    freeBytes: bavail * bsize,
    disks: disksUnder(sysfsFolder(isBlockDevice ? stats.rdev : stats.dev)),
  };
}

/** Virtual disks claim to spin whatever is behind them, so only SCSI and SATA disks are believed. */
export function spinningDisk({ disks }: Storage): string | undefined {
  return disks.find((disk) => disk.startsWith('sd') && readAttribute(`/sys/block/${disk}/queue/rotational`) === '1');
}

/** The kernel hands these names out in the order in which it finds the disks. */
export function isUnstableName(path: string): boolean {
  return /^\/dev\/(sd|vd|xvd|nvme|dm-)/.test(path);
}
