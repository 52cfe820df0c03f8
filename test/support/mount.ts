import { mkdirSync, mkdtempSync, rmdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { packagePath } from '../../src/base/files/package-path.js';
import { eventually, releaseAfterTest, runTool } from './run.js';

/** For `needs(context, ...MOUNT_NEEDS)`. */
export const MOUNT_NEEDS = ['root', 'nbdfuse', 'losetup', 'mkfs.ext4', '/dev/fuse', '/dev/loop-control'];

const MKFS_FLAGS = {
  ext4: ['-q', '-b', '4096', '-E', 'nodiscard,lazy_itable_init=0,lazy_journal_init=0'],
  // XFS needs 300 MiB or more.
  xfs: ['-q', '-K'],
};

export interface MountOptions {
  /** Makes this filesystem first. */
  format?: keyof typeof MKFS_FLAGS;
}

type Undo = () => Promise<unknown>;

async function mountWith(findDevice: (undo: Undo[]) => Promise<string>, folder: string, { format }: MountOptions) {
  const undo: Undo[] = [];
  async function release() {
    while (undo.length > 0) await undo.pop()();
  }
  releaseAfterTest(release);
  try {
    const device = await findDevice(undo);
    if (format) await runTool(`mkfs.${format}`, [...MKFS_FLAGS[format], device]);
    mkdirSync(folder, { recursive: true });
    await runTool('mount', ['-o', 'noatime', device, folder]);
    undo.push(() => eventually(`${folder} to unmount`, () => runTool('umount', [folder]).then(() => true)));
    return { folder, device, release };
  } catch (error) {
    await release();
    throw error;
  }
}

async function loopOver(path: string, undo: Undo[]) {
  const losetup = () => runTool('losetup', ['--find', '--show', '--direct-io=on', path]);
  const device = (await eventually('a free loop device', losetup)).trim();
  undo.push(() => runTool('losetup', ['--detach', device]));
  return device;
}

/** In a process of its own: `connect` marks its caller as an I/O flusher, which a test's databases would inherit. */
async function callFuseDriver(method: 'connect' | 'disconnect', target: object) {
  const script = `const [file, method, target] = process.argv.slice(1);
    import(file).then(({ fuseDriver }) => fuseDriver[method](JSON.parse(target))).then(console.log);`;
  const args = [packagePath('dist/host/attach/fuse-driver.js'), method, JSON.stringify(target)];
  return (await runTool(process.execPath, ['-e', script, ...args])).trim();
}

/**
 * Mounts the export `volume` of the NBD server at `socketPath`. `release` also works after that server has died.
 * Always through nbdfuse, because the kernel's driver would hold all I/O until the server is back.
 */
export function mountVolume(socketPath: string, volume: string, folder: string, options: MountOptions = {}) {
  const connect = (undo: Undo[]) => {
    const target = { stateDir: mkdtempSync(join(tmpdir(), 'thermocline-mount-')), socketPath, volume };
    undo.push(() => callFuseDriver('disconnect', target).finally(() => rmdirSync(target.stateDir)));
    return callFuseDriver('connect', target);
  };
  return mountWith(connect, folder, options);
}

/** Mounts a bare image file, with no daemon between. */
export function mountImage(imagePath: string, folder: string, options: MountOptions = {}) {
  return mountWith((undo) => loopOver(imagePath, undo), folder, options);
}
