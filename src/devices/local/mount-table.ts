import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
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
export function bootMounts(): { source: string; target: string; options: string | null }[] {
  const { stdout } = spawnSync('findmnt', ['--fstab', '--json', '--list', '--output=source,target,options']);
  return stdout?.length ? JSON.parse(stdout.toString()).filesystems : [];
}

/** A folder above the path on which /etc/fstab has a filesystem that is not mounted. */
export function emptyMountPointAbove(path: string): string | undefined {
  const mounted = new Set(['/', ...mountTable().map(({ mountPoint }) => mountPoint)]);
  return bootMounts()
    .map(({ target }) => target.replace(/(?<=.)\/+$/, ''))
    .filter((target) => path.startsWith(`${target}/`))
    .find((target) => !mounted.has(existsSync(target) ? realpathSync(target) : target));
}
