import { statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Cleanup } from '../../base/async/cleanup.js';
import { withTimeout } from '../../base/async/timeout.js';
import { codeOf, IoError, messageOf, UserError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { type Config, isNbdUri, type VolumeConfig } from '../../config/schema.js';
import { FencedDevice, noAnswer } from '../../devices/fenced-device.js';
import type { IoPath } from '../../devices/io-path.js';
import type { IoTimer } from '../../devices/io-timer.js';
import { claimVolume } from '../../devices/local/disk-guard.js';
import { type DeviceInfo, openDevice } from '../../devices/local/open-device.js';
import { blockAttribute, isNbdWithoutFlush } from '../../devices/local/sysfs.js';
import { ioCostsOf } from '../../devices/model/profile.js';
import { readProfile } from '../../devices/model/profile-file.js';
import { connectNbdDevice } from '../../devices/nbd/nbd-device.js';
import { RevalidatingDevice } from '../../devices/revalidating-device.js';
import type { Revalidator } from '../../devices/revalidator.js';
import type { IoCosts } from '../../policies/policy.js';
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
      traits: {
        sectorBytes,
        canSync: device.info.canSync,
        canTrim: device.info.canTrim,
        description: device.info.description,
      },
    };
  }
  // Its filesystem may hang, which must not stop this thread.
  await stat(volume.path).catch((error) => {
    if (codeOf(error) === 'EACCES') return;
    throw new VolumeUnavailable(
      volume,
      codeOf(error) === 'ENOENT' ? 'there is no such file or device' : messageOf(error),
    );
  });
  const device = await (access === 'use' ? claimVolume(volume.path, readOnly) : openDevice(volume.path, { readOnly }));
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

function connectInTime(connecting: Promise<ConnectedVolume>, timeoutMs: number): Promise<ConnectedVolume> {
  return withTimeout(connecting, timeoutMs, () => {
    // The timeout has been reported in place of whatever comes of it.
    connecting.then(({ device }) => device.close()).catch(() => {});
    return noAnswer(timeoutMs);
  });
}

/** With `timeoutMs` the volume must answer each request in that time, until the device's own `timeoutMs` is cleared. */
export function openVolume(
  volume: VolumeConfig,
  cleanup: Cleanup,
  { timer, revalidator, timeoutMs }: { timer?: IoTimer; revalidator?: Revalidator; timeoutMs?: number } = {},
): Promise<ConnectedVolume & { device: FencedDevice }> {
  return readingVolume(volume, async () => {
    const connecting = connectVolume(volume, 'use', revalidator);
    const { device: bare, ...facts } = await (timeoutMs ? connectInTime(connecting, timeoutMs) : connecting);
    const device = new FencedDevice(bare, timeoutMs);
    cleanup.add(() => (timer ? timer.track(device.close()) : device.close()));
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
