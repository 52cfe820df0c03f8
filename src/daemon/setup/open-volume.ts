import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { BlockDevice } from '../../base/block-device.js';
import type { Cleanup } from '../../base/cleanup.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { type Config, isNbdUri, type VolumeConfig } from '../../config/schema.js';
import type { ComebackWatcher } from '../../devices/comeback.js';
import { openDevice } from '../../devices/local/open-device.js';
import { ioCostsOf } from '../../devices/model/profile.js';
import { readProfile } from '../../devices/model/profile-file.js';
import { connectNbdDevice } from '../../devices/nbd/nbd-device.js';
import { RecheckedDevice } from '../../devices/rechecked-device.js';
import type { IoCosts } from '../../policies/policy.js';
import { requireReadable } from '../identity/samples.js';
import type { PendingRequests } from '../status/pending-requests.js';
import { startsLikeCache } from './header.js';

/** How a device is reached. */
export interface IoPath {
  readonly io: string;
  readonly direct: boolean;
  /** Why it is slower than it could be. */
  readonly note?: string;
}

/** A volume that is missing or dead, as opposed to one that is in use or misconfigured. */
export class VolumeUnavailable extends UserError {
  constructor({ name, path }: VolumeConfig, reason: string) {
    super(
      `Volume "${name}" is not available at ${path}: ${reason.split('\n')[0].replace(/\.$/, '')}.`,
      "Check the volume's path in the configuration, and that its disk is attached and working.",
    );
  }
}

async function connect(
  volume: VolumeConfig,
  watcher?: ComebackWatcher,
): Promise<{ device: BlockDevice; ioPath: IoPath }> {
  if (isNbdUri(volume.path)) {
    const device = await connectNbdDevice(volume.path, { readOnly: volume.readOnly, watcher }).catch((error) => {
      throw new VolumeUnavailable(volume, messageOf(error));
    });
    return { device, ioPath: { io: 'nbd', direct: true } };
  }
  if (!existsSync(volume.path)) throw new VolumeUnavailable(volume, 'there is no such file or device');
  const device = await openDevice(volume.path, { readOnly: volume.readOnly, exclusive: true });
  return { device: watcher ? new RecheckedDevice(device, watcher) : device, ioPath: device.info };
}

/** Runs `work`, which reads a volume, and reports a failed read as the volume's absence. */
export async function readingVolume<T>(volume: VolumeConfig, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw error instanceof IoError ? new VolumeUnavailable(volume, error.message) : error;
  }
}

async function isCacheDevice(device: BlockDevice): Promise<boolean> {
  const firstSector = new Uint8Array(SECTOR_BYTES);
  try {
    await device.read(0, firstSector);
  } catch (error) {
    if (!(error instanceof IoError)) throw error;
    await requireReadable(device);
    return false;
  }
  return startsLikeCache(firstSector);
}

export function openVolume(
  volume: VolumeConfig,
  cleanup: Cleanup,
  requests?: PendingRequests,
  watcher?: ComebackWatcher,
): Promise<{ device: BlockDevice; ioPath: IoPath }> {
  return readingVolume(volume, async () => {
    const connecting = connect(volume, watcher);
    const { device: bare, ioPath } = await (requests?.track(volume.name, connecting) ?? connecting);
    const device = cleanup.closing(requests?.watch(volume.name, bare) ?? bare);
    if (device.sizeBytes === 0) throw new VolumeUnavailable(volume, 'its size is 0');
    if (await isCacheDevice(device)) {
      throw new UserError(
        `Volume "${volume.name}", at ${volume.path}, is a Thermocline cache device.`,
        'Check that the paths have not changed places. Names under /dev/disk/by-id stay the same across reboots.',
      );
    }
    return { device, ioPath };
  });
}

/** Undefined without a profile: the engine then measures the costs. */
export async function profiledCosts(config: Config, volume: VolumeConfig): Promise<IoCosts | undefined> {
  if (volume.profile === undefined) return undefined;
  const folder = dirname(config.file);
  return ioCostsOf(await readProfile(config.cache.profile, folder), await readProfile(volume.profile, folder));
}
