import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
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

/** Mounts the export `name` of the NBD server at `socketPath`. `release` also works after that server has died. */
export function mountVolume(socketPath: string, name: string, folder: string, options: MountOptions = {}) {
  return mountWith(
    async (undo) => {
      const work = mkdtempSync(join(tmpdir(), 'thermocline-fuse-'));
      const [fuseFolder, ready] = [join(work, 'fuse'), join(work, 'ready')];
      mkdirSync(fuseFolder);
      const uri = `nbd+unix:///${name}?socket=${socketPath}`;
      const fuse = spawn('nbdfuse', ['--pidfile', ready, join(fuseFolder, name), uri], { stdio: 'ignore' });
      const exited = once(fuse, 'exit');
      undo.push(async () => {
        await runTool('umount', ['--lazy', fuseFolder]).catch(() => {});
        fuse.kill('SIGKILL');
        await exited;
        rmSync(work, { recursive: true });
      });
      await eventually('nbdfuse', () => existsSync(ready) || fuse.exitCode !== null);
      if (fuse.exitCode !== null) throw new Error(`nbdfuse could not open ${uri}`);
      return loopOver(join(fuseFolder, name), undo);
    },
    folder,
    options,
  );
}

/** Mounts a bare image file, with no daemon between. */
export function mountImage(imagePath: string, folder: string, options: MountOptions = {}) {
  return mountWith((undo) => loopOver(imagePath, undo), folder, options);
}
