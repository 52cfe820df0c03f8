import { type BigIntStats, existsSync, readdirSync, readFileSync, statSync } from 'node:fs';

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

/** The kernel takes an NBD server that offers no FLUSH for a disk without a write cache, and drops every sync. */
export function isNbdWithoutFlush(path: string): boolean {
  const stats = statOrNothing(path);
  if (!stats?.isBlockDevice()) return false;
  const folder = sysfsFolder(stats.rdev);
  const disk = readAttribute(`${folder}/partition`) ? `${folder}/..` : folder;
  const isNbd = /^DEVNAME=nbd\d/m.test(readAttribute(`${disk}/uevent`) ?? '');
  return isNbd && readAttribute(`${disk}/queue/write_cache`) === 'write through';
}
