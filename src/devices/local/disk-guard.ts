import { constants } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { codeOf, UserError } from '../../base/errors.js';
import { type OpenDevice, openDevice } from './open-device.js';
import { entriesOf, readAttribute, sysfsFolder } from './sysfs.js';

/**
 * A guard is a tiny device-mapper device on top of a bare disk. The kernel gives the mapper the disk's exclusive claim,
 * so nothing can mount, check or format the disk, whether or not a daemon runs. Unlike the read-only flag, it need not
 * be lifted for the daemon to write, and so a daemon that is killed leaves no gap.
 */
export const GUARD_PREFIX = 'thermocline-guard-';

export async function guardOf(path: string): Promise<{ name: string; node: string } | undefined> {
  // A path that cannot be looked at has no guard, and whoever opens it next will say why.
  const stats = await stat(path, { bigint: true }).catch(() => undefined);
  const holders = stats?.isBlockDevice() ? entriesOf(`${sysfsFolder(stats.rdev)}/holders`) : [];
  return holders
    .map((holder) => ({ name: readAttribute(`/sys/block/${holder}/dm/name`) ?? '', node: `/dev/${holder}` }))
    .find(({ name }) => name.startsWith(GUARD_PREFIX));
}

/** Opens a volume and keeps other users out. For a guarded disk, the claim is taken on its guard. */
export async function claimVolume(path: string, readOnly: boolean): Promise<OpenDevice> {
  const guard = await guardOf(path);
  if (!guard) return openDevice(path, { readOnly, exclusive: true });
  const claim = await open(guard.node, constants.O_RDONLY | constants.O_EXCL).catch((error) => {
    if (codeOf(error) !== 'EBUSY') throw error;
    throw new UserError(`${path} is in use: another Thermocline has it, or it is named twice.`, 'Stop that one first.');
  });
  try {
    const device = await openDevice(path, { readOnly });
    const closeDevice = device.close.bind(device);
    return Object.assign(device, { close: () => closeDevice().finally(() => claim.close()) });
  } catch (error) {
    await claim.close();
    throw error;
  }
}
