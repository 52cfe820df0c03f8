import { type BigIntStats, existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { release } from 'node:os';

/** The text of a kernel attribute; undefined if this device or kernel has none. */
export function readAttribute(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim() || undefined;
  } catch {
    return undefined;
  }
}

export function statOrNothing(path: string): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}

export function entriesOf(folder: string): string[] {
  return existsSync(folder) ? readdirSync(folder) : [];
}

/** A `dev_t` as `MAJOR:MINOR`, which is how sysfs and mountinfo write it. */
export function majorMinor(deviceNumber: bigint): string {
  const major = ((deviceNumber >> 8n) & 0xfffn) | ((deviceNumber >> 32n) & 0xfffff000n);
  const minor = (deviceNumber & 0xffn) | ((deviceNumber >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}

export function sysfsFolder(deviceNumber: bigint): string {
  return `/sys/dev/block/${majorMinor(deviceNumber)}`;
}

/** A numeric attribute of the block device with this `dev_t`. A partition answers with its disk's `queue/` values. */
export function blockAttribute(deviceNumber: bigint, name: string): number | undefined {
  const folder = sysfsFolder(deviceNumber);
  const text = readAttribute(`${folder}/${name}`) ?? readAttribute(`${folder}/../${name}`);
  return text === undefined ? undefined : Number(text);
}

/** The loop devices over a file, as "loop0". Compares names, because to stat their files could wait on this very daemon. */
export function loopDevicesOn(realPath: string): string[] {
  return entriesOf('/sys/block').filter((name) => readAttribute(`/sys/block/${name}/loop/backing_file`) === realPath);
}

export function kernelIsAtLeast(major: number, minor: number): boolean {
  const [ownMajor, ownMinor] = release()
    .split('.')
    .map((part) => Number.parseInt(part, 10));
  return ownMajor > major || (ownMajor === major && ownMinor >= minor);
}

/** The whole disk that a block device is, or is a partition of. */
function diskOf(deviceNumber: bigint): { folder: string; name: string } {
  const own = sysfsFolder(deviceNumber);
  const folder = readAttribute(`${own}/partition`) ? `${own}/..` : own;
  return { folder, name: /^DEVNAME=(.*)/m.exec(readAttribute(`${folder}/uevent`) ?? '')?.[1] ?? '' };
}

/** Not RAID, the device mapper, NBD or NVMe over a network, which may wait in the thread that submits. */
export function isPlainDisk(deviceNumber: bigint): boolean {
  const { folder, name } = diskOf(deviceNumber);
  if (name.startsWith('nvme')) return readAttribute(`${folder}/device/transport`) === 'pcie';
  return /^(sd|vd|xvd|loop)/.test(name);
}

/** The kernel takes an NBD server that offers no FLUSH for a disk without a write cache, and drops every sync. */
export function isNbdWithoutFlush(path: string): boolean {
  const stats = statOrNothing(path);
  if (!stats?.isBlockDevice()) return false;
  const { folder, name } = diskOf(stats.rdev);
  return name.startsWith('nbd') && readAttribute(`${folder}/queue/write_cache`) === 'write through';
}
