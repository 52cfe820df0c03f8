import { execFile } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { readAttribute } from './sysfs.js';

export interface Mount {
  readonly id: string;
  readonly parentId: string;
  /** `MAJOR:MINOR`. Btrfs reports a made-up one, so compare the source too. */
  readonly number: string;
  readonly mountPoint: string;
  readonly source: string;
}

function unescaped(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
}

/** This process's mounts, oldest first. Reading them touches no filesystem. */
export function mountTable(): Mount[] {
  return (readAttribute('/proc/self/mountinfo')?.split('\n') ?? []).map((line) => {
    const [id, parentId, number, , mountPoint] = line.split(' ');
    const source = line.split(' - ')[1]?.split(' ')[1] ?? '';
    return { id, parentId, number, mountPoint: unescaped(mountPoint), source: unescaped(source) };
  });
}

/** What /etc/fstab lists. Nothing if util-linux is missing. */
export async function bootMounts(): Promise<{ source: string; target: string; options: string | null }[]> {
  const args = ['--fstab', '--json', '--list', '--output=source,target,options'];
  // It exits with 1 if there is nothing to list.
  const json = await new Promise<string>((resolve) => execFile('findmnt', args, (_error, stdout) => resolve(stdout)));
  return json ? JSON.parse(json).filesystems : [];
}

/** The path with the links resolved in as much of it as exists. */
function resolved(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(resolved(dirname(path)), basename(path));
}

/** The nearest folder above the path that /etc/fstab or the kernel has as a mount point, if nothing is mounted there. */
export async function emptyMountPointAbove(path: string): Promise<string | undefined> {
  const mounted = new Set(mountTable().map(({ mountPoint }) => mountPoint));
  // What is mounted is not looked at: it may hang, or be served by this very thread.
  const unmounted = (await bootMounts()).filter(({ target }) => isAbsolute(target) && !mounted.has(target));
  const expected = new Set(unmounted.map(({ target }) => resolved(target)));
  for (
    let folder = dirname(resolved(resolve(path)));
    folder !== '/' && !mounted.has(folder);
    folder = dirname(folder)
  ) {
    if (expected.has(folder)) return folder;
  }
  return undefined;
}
