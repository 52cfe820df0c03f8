import { existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Cleanup } from '../../base/async/cleanup.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { type Config, isNbdUri, type VolumeConfig } from '../../config/schema.js';
import type { IoPath } from '../../devices/io-path.js';
import { type DeviceInfo, openDevice } from '../../devices/local/open-device.js';
import { blockAttribute, isNbdWithoutFlush } from '../../devices/local/sysfs.js';
import { ioCostsOf } from '../../devices/model/profile.js';
import { readProfile } from '../../devices/model/profile-file.js';
import { connectNbdDevice } from '../../devices/nbd/nbd-device.js';
import { RevalidatingDevice } from '../../devices/revalidating-device.js';
import type { Revalidator } from '../../devices/revalidator.js';
import type { IoCosts } from '../../policies/policy.js';
import type { DeviceTimers } from '../health/device-timers.js';
import { requireReadable } from '../identity/samples.js';
import { startsLikeCache } from '../ssd/header.js';
import { LARGE_SECTOR_BYTES } from './sector-size.js';
import type { VolumeTraits } from './volume-traits.js';

/** A volume that is missing or dead, as opposed to one that is in use or misconfigured. */
export class VolumeUnavailable extends UserError {
  constructor({ name, path }: VolumeConfig, reason: string) {
    super(
      `Volume "${name}" is not available at ${path}: ${reason.split('\n')[0].replace(/\.$/, '')}.`,
      "Check the volume's path in the configuration, and that its disk is attached and working.",
    );
  }
}

interface ConnectedVolume {
  readonly device: BlockDevice;
  readonly ioPath: IoPath;
  readonly traits: VolumeTraits;
}

/** Worker threads cannot. A disk that says nothing is tried. */
function canDiscard(path: string, { io, kind }: DeviceInfo): boolean {
  return (
    io !== 'workers' &&
    (kind === 'file' || blockAttribute(statSync(path, { bigint: true }).rdev, 'queue/discard_max_bytes') !== 0)
  );
}

/** To 'look' is to open it read-only and without a claim, which never gets in a daemon's way. */
export async function connectVolume(
  volume: VolumeConfig,
  access: 'use' | 'look',
  revalidator?: Revalidator,
): Promise<ConnectedVolume> {
  const readOnly = volume.readOnly || access === 'look';
  if (isNbdUri(volume.path)) {
    const device = await connectNbdDevice(volume.path, { readOnly, revalidator }).catch((error) => {
      throw new VolumeUnavailable(volume, messageOf(error));
    });
    const sectorBytes = device.info.sectorBytes < LARGE_SECTOR_BYTES ? SECTOR_BYTES : LARGE_SECTOR_BYTES;
    return {
      device,
      ioPath: { io: 'nbd', direct: true, preferredBlockBytes: device.info.preferredBlockBytes },
      traits: { sectorBytes, canSync: device.info.canSync, canTrim: device.info.canTrim },
    };
  }
  if (!existsSync(volume.path)) throw new VolumeUnavailable(volume, 'there is no such file or device');
  const device = await openDevice(volume.path, { readOnly, exclusive: access === 'use' });
  const { info } = device;
  const sectorBytes =
    info.kind === 'block-device' && info.sectorBytes >= LARGE_SECTOR_BYTES ? LARGE_SECTOR_BYTES : SECTOR_BYTES;
  const canSync = !isNbdWithoutFlush(volume.path);
  return {
    device: revalidator ? new RevalidatingDevice(device, revalidator) : device,
    ioPath: info,
    traits: { sectorBytes, canSync: () => canSync, canTrim: canDiscard(volume.path, info) },
  };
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
  timers?: DeviceTimers,
  revalidator?: Revalidator,
): Promise<ConnectedVolume> {
  return readingVolume(volume, async () => {
    const connecting = connectVolume(volume, 'use', revalidator);
    const { device: bare, ...facts } = await (timers?.volume(volume.name).track(connecting) ?? connecting);
    const device = cleanup.closing(timers?.volume(volume.name).wrap(bare) ?? bare);
    if (device.sizeBytes === 0) throw new VolumeUnavailable(volume, 'its size is 0');
    if (await isCacheDevice(device)) {
      throw new UserError(
        `Volume "${volume.name}", at ${volume.path}, is a Thermocline cache device.`,
        'Check that the paths have not changed places. Names under /dev/disk/by-id stay the same across reboots.',
      );
    }
    return { device, ...facts };
  });
}

/** Undefined without a profile: the engine then measures the costs. */
export async function profiledCosts(config: Config, volume: VolumeConfig): Promise<IoCosts | undefined> {
  if (volume.profile === undefined) return undefined;
  const folder = dirname(config.file);
  return ioCostsOf(await readProfile(config.cache.profile, folder), await readProfile(volume.profile, folder));
}
