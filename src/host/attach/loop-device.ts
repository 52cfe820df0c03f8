import { closeSync, existsSync, openSync, rmdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { UserError } from '../../base/errors.js';
import { type Native, native, nativeProblem } from '../../base/system/native.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { readAttribute } from '../../devices/local/sysfs.js';
import { findDevice } from './driver.js';
import { labelOf, type Target } from './target.js';
import { runTool, waitFor } from './tools.js';

const LAST_CLOSE_MS = 30_000;

export function requireAddon(): Native {
  if (native) return native;
  throw new UserError(`Attaching a volume needs the native addon, but ${nativeProblem}.`, 'Run `thermocline doctor`.');
}

/** Where the FUSE filesystem is mounted. Outside `state_dir`, so that copying that folder never walks into the volume. */
export function fuseFolderOf(target: Target): string {
  return join('/run', labelOf(target));
}

/** The path by which the FUSE file is opened, which the kernel then remembers for as long as the loop device lasts. */
export function fusePathOf(target: Target, connection: string): string {
  return join(fuseFolderOf(target), `fuse-${connection}`, labelOf(target));
}

/** `connection` is the FUSE connection's number. A device on nbdfuse has none in its path. */
export function findLoopDevice(target: Target): { device: string; connection?: string } | undefined {
  const label = labelOf(target);
  const device = findDevice('loop/backing_file', (path) => basename(path).replace(' (deleted)', '') === label);
  if (!device) return undefined;
  const path = readAttribute(`/sys/block/${basename(device)}/loop/backing_file`);
  return { device, connection: path?.match(/\/fuse-(\d+)\/[^/]+$/)?.[1] };
}

/** Makes the device show the first `sizeBytes` of its file. It waits for the device's requests. */
export function showVolume(device: string, sizeBytes: number): void {
  const fd = openSync(device, 'r');
  try {
    requireAddon().setLoopSize(fd, sizeBytes);
  } finally {
    closeSync(fd);
  }
}

/** Lazily, since a loop device may hold the file. `force` also fails whatever I/O the filesystem is waiting for. */
export async function unmountFuse(target: Target, { force }: { force: boolean }): Promise<void> {
  const folder = fuseFolderOf(target);
  if (mountTable().some(({ mountPoint }) => mountPoint === folder)) {
    const flags = ['--lazy', '--no-canonicalize', '--internal-only', ...(force ? ['--force'] : [])];
    await runTool('umount', [...flags, folder], `Unmount ${folder}.`);
  }
  if (existsSync(folder)) rmdirSync(folder);
}

/** The FUSE connection ends when the loop device lets go of its file, and its server or holder then exits. */
export async function removeLoopDevice(target: Target): Promise<void> {
  const device = findLoopDevice(target)?.device;
  if (device) await runTool('losetup', ['--detach', device], 'Run `thermocline detach` again.');
  // The kernel frees a loop device only at its last close.
  if (!(await waitFor(() => !findLoopDevice(target), LAST_CLOSE_MS))) {
    throw new UserError(`${device} is still open.`, 'Stop what uses it, and run `thermocline detach` again.');
  }
  // It is still mounted only under nbdfuse, or after an attach that failed halfway.
  await unmountFuse(target, { force: true });
}
