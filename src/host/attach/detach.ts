import { open } from 'node:fs/promises';
import { codeOf, UserError } from '../../base/errors.js';
import { isListening } from '../../protocols/unix-socket.js';
import { systemState } from '../service/system-state.js';
import { findAttachment, removeLeftovers } from './attach.js';
import type { Driver } from './driver.js';
import { changeAttachment, requireRoot, type Target } from './target.js';
import { runTool, waitFor } from './tools.js';
import { isClaimed, mountsOf, nodesOf, usersOf } from './usage.js';

/** Long enough for udev to finish probing, or for a stopped database's last process to exit. */
const SETTLE_MS = 2000;
/** Twice the time that systemd gives a session or a job before it kills it. */
const SHUTDOWN_MS = 180_000;
const THEN_AGAIN = 'and run `thermocline detach` again.';

export interface Detached {
  readonly device: string;
  /** False if the daemon was gone, so that what the kernel had not yet written is lost, as in a power cut. */
  readonly flushed: boolean;
}

async function checkUnused(device: string): Promise<void> {
  const mounts = mountsOf(device);
  const covered = mounts.find((mount) => mount.covered);
  if (covered)
    throw new UserError(`Something else is mounted on or in ${covered.mountPoint}.`, `Unmount it, ${THEN_AGAIN}`);
  const paths = [...nodesOf(device), ...mounts.map(({ mountPoint }) => mountPoint)];
  const isUnused = (): boolean => usersOf(paths).length === 0;
  if (await waitFor(isUnused, SETTLE_MS)) return;
  // A shutdown is ending those users too, and after a refusal it would stop the daemon under the mount.
  if ((await systemState()) === 'stopping' && (await waitFor(isUnused, SHUTDOWN_MS))) return;
  const users = usersOf(paths);
  const named = `${users.slice(0, 5).join(', ')}${users.length > 5 ? ` and ${users.length - 5} more` : ''}`;
  const ifStuck = ' If they hang because no daemon serves the volume, --force fails their I/O.';
  throw new UserError(
    `${mounts[0]?.mountPoint ?? device} is in use by ${named}.`,
    `Stop them, ${THEN_AGAIN}${ifStuck}`,
  );
}

async function unmountAll(device: string): Promise<void> {
  // One at a time, because shared mounts disappear together.
  for (let [mount] = mountsOf(device); mount; [mount] = mountsOf(device)) {
    await runTool('umount', ['--no-canonicalize', mount.mountPoint], `Stop what uses it, ${THEN_AGAIN}`);
  }
  if (await waitFor(() => !isClaimed(device), SETTLE_MS)) return;
  throw new UserError(`${device} is held by LVM, RAID, swap or a container's mount.`, `Release it, ${THEN_AGAIN}`);
}

async function flush(device: string): Promise<boolean> {
  try {
    const handle = await open(device, 'r');
    await handle.sync().finally(() => handle.close());
    return true;
  } catch {
    return false;
  }
}

async function isServed(target: Target, driver: Driver, device: string): Promise<boolean> {
  if (!(await isListening(target.socketPath))) return false;
  try {
    await driver.reconnect(target, device);
    return true;
  } catch (error) {
    if (codeOf(error) !== 'ETIMEDOUT') return false;
    throw new UserError(
      'The daemon is running but does not answer.',
      `Wait for it or stop it, ${THEN_AGAIN} With --force, writes that were not yet synced are given up instead.`,
    );
  }
}

/**
 * Unmounts and removes the volume's device, with the daemon running or dead. Undefined if there was none. With `force`
 * it first fails the device's I/O, which frees whatever waits for it, an earlier `detach` included.
 */
export async function detach(target: Target, { force = false } = {}): Promise<Detached | undefined> {
  requireRoot();
  if (force) await findAttachment(target)?.driver.abort(target);
  return changeAttachment(target, async () => {
    const found = findAttachment(target);
    if (!found) return void (await removeLeftovers(target));
    const { driver, device } = found;
    await checkUnused(device);
    const served = !force && (await isServed(target, driver, device));
    // The device holds its I/O for the next daemon, so the unmount would hang.
    if (!served) await driver.abort(target);
    await unmountAll(device);
    const flushed = served && (await flush(device));
    await driver.disconnect(target);
    return { device, flushed };
  });
}
