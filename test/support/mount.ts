import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fuseDriver } from '../../src/host/attach/fuse-driver.js';
import { eventually, releaseAfterTest, runTool } from './run.js';

/** For `needs(context, ...MOUNT_NEEDS)`. */
export const MOUNT_NEEDS = ['root', 'losetup', 'mkfs.ext4', '/dev/fuse', '/dev/loop-control'];

const MKFS_FLAGS = {
  ext4: ['-q', '-b', '4096', '-E', 'nodiscard,lazy_itable_init=0,lazy_journal_init=0'],
  // XFS needs 300 MiB or more.
  xfs: ['-q', '-K'],
};

export interface MountOptions {
  /** Makes this filesystem first. */
  format?: keyof typeof MKFS_FLAGS;
  /** How long a volume's I/O waits for the next daemon. By default it fails as soon as the daemon has gone. */
  restartSeconds?: number;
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

/**
 * Mounts a volume of the daemon at `socketPath`, whose state folder is "state" beside it. `release` also works after the
 * daemon has died. Always through FUSE, so that the tests behave the same whether or not the kernel has an nbd driver.
 */
export function mountVolume(socketPath: string, volume: string, folder: string, options: MountOptions = {}) {
  const connect = (undo: Undo[]) => {
    const target = { stateDir: join(dirname(socketPath), 'state'), socketPath, volume };
    undo.push(() => fuseDriver.disconnect(target));
    return fuseDriver.connect(target, options.restartSeconds ?? 0);
  };
  return mountWith(connect, folder, options);
}

/** Mounts a bare image file, with no daemon between. */
export function mountImage(imagePath: string, folder: string, options: MountOptions = {}) {
  return mountWith((undo) => loopOver(imagePath, undo), folder, options);
}
