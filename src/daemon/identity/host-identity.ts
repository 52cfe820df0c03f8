import { open, statfs } from 'node:fs/promises';
import { readAttribute, statOrNothing, sysfsFolder } from '../../devices/local/sysfs.js';

/** ext4, XFS, Btrfs, ZFS, F2FS and tmpfs. FUSE and network filesystems make up or delay inode numbers and times. */
const TRUSTED_FILESYSTEMS = [0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0xf2f52010, 0x01021994];

/** Ids that follow the disk from port to port. Serial numbers of USB bridges and virtual slots do not. */
function diskId(folder: string): string | undefined {
  const wwid = readAttribute(`${folder}/wwid`) ?? readAttribute(`${folder}/device/wwid`);
  if (wwid && /^(naa|eui|uuid)\./.test(wwid)) return wwid;
  const mapperId = readAttribute(`${folder}/dm/uuid`);
  return mapperId?.startsWith('LVM-') ? mapperId : undefined;
}

/** A block device's world-wide name or LVM id, with the partition's start if it is one. */
export function hardwareIdOf(path: string): string | undefined {
  const stats = statOrNothing(path);
  if (!stats?.isBlockDevice()) return undefined;
  const folder = sysfsFolder(stats.rdev);
  if (!readAttribute(`${folder}/partition`)) return diskId(folder);
  const disk = diskId(`${folder}/..`);
  return disk && `${disk}+${readAttribute(`${folder}/start`)}`;
}

export interface FileAttributes {
  readonly inode: string;
  readonly modifiedNs: string;
  readonly changedNs: string;
}

/** Undefined for all but regular files on a filesystem whose answers are stable. */
export async function fileAttributesOf(path: string): Promise<FileAttributes | undefined> {
  const stats = statOrNothing(path);
  if (!stats?.isFile() || !TRUSTED_FILESYSTEMS.includes((await statfs(path)).type)) return undefined;
  return { inode: String(stats.ino), modifiedNs: String(stats.mtimeNs), changedNs: String(stats.ctimeNs) };
}

/** fdatasync does not cover a file's times, so a power cut could undo them. */
export async function syncFileAttributes(path: string): Promise<void> {
  const file = await open(path, 'r');
  try {
    await file.sync();
  } finally {
    await file.close();
  }
}
