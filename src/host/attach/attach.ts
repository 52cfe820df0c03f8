import { mkdirSync, realpathSync, rmdirSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { statOrNothing } from '../../devices/local/sysfs.js';
import { negotiate } from '../../devices/nbd/negotiate.js';
import { type Content, contentOf, STORAGE_REMEDY } from './content.js';
import type { Driver } from './driver.js';
import { fuseDriver } from './fuse-driver.js';
import { grow } from './grow.js';
import { kernelDriver, kernelDriverProblem } from './kernel-driver.js';
import { legacyDriver } from './legacy-driver.js';
import { changeAttachment, type Target } from './target.js';
import { runTool } from './tools.js';
import { mountsOf } from './usage.js';

const ANSWER_MS = 10_000;
const FSCK_CORRECTED_ERRORS = 1;
const UNMOUNTABLE: Record<Exclude<Content, 'filesystem'>, [problem: string, remedy: string]> = {
  storage: ['The volume holds partitions or other storage, not a filesystem.', STORAGE_REMEDY],
  nothing: [
    'The volume holds no filesystem.',
    'Check its path. If it is a new, empty disk, attach it without --mount and run mkfs on the device.',
  ],
  unreadable: ['The volume cannot be read.', 'Run `thermocline status` and follow docs/recovery.md.'],
};

export interface AttachOptions {
  readonly mountPoint?: string;
  /** As for `mount -o`. */
  readonly mountOptions?: string;
  /** Checks the filesystem before it is mounted, as a boot does. */
  readonly fsck?: boolean;
  /** Files of the daemon's own, which a mount must not hide. */
  readonly daemonPaths?: readonly string[];
}

export interface Attached {
  readonly device: string;
  /** Why a new attachment could not use the kernel's driver. */
  readonly whyFuse?: string;
}

export function findAttachment(target: Target): { driver: Driver; device: string } | undefined {
  for (const driver of [kernelDriver, fuseDriver, legacyDriver]) {
    const device = driver.find(target);
    if (device) return { driver, device };
  }
  return undefined;
}

/** For a target with no device: an attach that was killed halfway, of this release or the last, may have left a mount. */
export function removeLeftovers(target: Target): Promise<void> {
  return legacyDriver.disconnect(target);
}

async function checkServing({ socketPath, volume }: Target): Promise<void> {
  try {
    const { wire } = await negotiate({ endpoint: { path: socketPath }, exportName: volume }, ANSWER_MS);
    wire.socket.destroy();
  } catch (error) {
    const absent = codeOf(error) === 'ENOENT' || codeOf(error) === 'ECONNREFUSED';
    throw absent
      ? new UserError(`No daemon listens on ${socketPath}.`, 'Start it first: `thermocline serve`.')
      : new UserError(
          `The daemon does not serve "${volume}": ${messageOf(error)}`,
          'If the volume is new or has come back, run `thermocline reload`.',
        );
  }
}

function checkMountPoint(folder: string, daemonPaths: readonly string[]): void {
  const other = mountTable().findLast(({ mountPoint }) => `${mountPoint}/`.startsWith(`${folder}/`));
  if (other) {
    throw new UserError(
      `${other.source} is already mounted on ${other.mountPoint}, and the volume would hide it.`,
      'Unmount it and take it out of /etc/fstab, or choose another folder.',
    );
  }
  const hidden = daemonPaths.find((path) => statOrNothing(path) && `${realpathSync(path)}/`.startsWith(`${folder}/`));
  if (hidden) {
    throw new UserError(
      `A mount on ${folder} would hide ${hidden}, which the daemon needs.`,
      'Choose another folder, or move that out of it.',
    );
  }
}

async function mountOn(device: string, folder: string, { mountOptions, fsck }: AttachOptions): Promise<void> {
  const content = await contentOf(device);
  if (content && content !== 'filesystem') throw new UserError(...UNMOUNTABLE[content]);
  if (fsck) {
    const remedy = 'Attach the volume without --mount, and run fsck on the device by hand.';
    await runTool('fsck', ['-a', '-T', device], remedy, { goodCodes: [0, FSCK_CORRECTED_ERRORS] });
  }
  const args = [...(mountOptions ? ['--options', mountOptions] : []), '--source', device, '--target', folder];
  await runTool('mount', args, 'Check the mount options, and see `dmesg`.');
}

async function mount(target: Target, device: string, mountPoint: string, options: AttachOptions): Promise<void> {
  const path = resolve(mountPoint);
  if (statOrNothing(path)?.isDirectory() === false) throw new UserError(`${path} is not a folder.`, 'Choose another.');
  const firstMade = mkdirSync(path, { recursive: true });
  try {
    const folder = realpathSync(path);
    if (mountsOf(device).some((existing) => existing.mountPoint === folder)) return;
    checkMountPoint(folder, [target.stateDir, target.socketPath, ...(options.daemonPaths ?? [])]);
    await mountOn(device, folder, options);
  } catch (error) {
    for (let made = path; firstMade && made.startsWith(firstMade); made = dirname(made)) rmdirSync(made);
    throw error;
  }
}

/** Shows the volume as a block device, and mounts it if asked. Can be repeated. A failure undoes what it did. */
export function attach(target: Target, options: AttachOptions = {}): Promise<Attached> {
  const mountIfAsked = async (device: string): Promise<void> => {
    if (options.mountPoint) await mount(target, device, options.mountPoint, options);
  };
  return changeAttachment(target, async () => {
    await checkServing(target);
    const existing = findAttachment(target);
    if (existing) {
      await grow(existing.device, await existing.driver.reconnect(target, existing.device));
      await mountIfAsked(existing.device);
      return { device: existing.device };
    }
    await removeLeftovers(target);
    const whyFuse = await kernelDriverProblem();
    const driver = whyFuse ? fuseDriver : kernelDriver;
    try {
      const device = await driver.connect(target);
      await mountIfAsked(device);
      return { device, whyFuse };
    } catch (error) {
      await driver.disconnect(target);
      throw error;
    }
  });
}
