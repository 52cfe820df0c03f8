import { type BigIntStats, readFileSync, statSync } from 'node:fs';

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

/** `MAJOR:MINOR`, as sysfs and mountinfo write it. */
export function deviceNumber({ rdev }: BigIntStats): string {
  const major = ((rdev >> 8n) & 0xfffn) | ((rdev >> 32n) & 0xfffff000n);
  const minor = (rdev & 0xffn) | ((rdev >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}

export function sysfsFolder(number: string): string {
  return `/sys/dev/block/${number}`;
}
