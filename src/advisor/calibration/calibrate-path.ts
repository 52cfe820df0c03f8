import { randomInt } from 'node:crypto';
import { basename, resolve } from 'node:path';
import { systemClock } from '../../base/async/clock.js';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { type OpenDevice, openDevice } from '../../devices/local/open-device.js';
import { profileFieldOf } from '../../devices/model/array-profile.js';
import { type DeviceProfile, PROFILE_VERSION } from '../../devices/model/profile.js';
import { kernelArrayOf } from '../../devices/stripes.js';
import { type Calibration, calibrate } from './calibrate.js';
import { SMALLEST_DEVICE_BYTES } from './load-generator.js';
import { openScratchFile } from './scratch-file.js';
import { ramWarnings } from './warnings.js';

export interface PathCalibration extends Pick<Calibration, 'durationMs' | 'onProgress'> {
  readonly scratchPath?: string;
}

/** Calibrates a block device or a file, which is opened read-only and may be in use. */
export async function calibratePath(
  path: string,
  options: PathCalibration,
): Promise<{ profile: DeviceProfile; warnings: string[] }> {
  const device = await openDevice(path, { readOnly: true, role: 'cache' });
  let scratch: OpenDevice | undefined;
  try {
    if (device.sizeBytes < SMALLEST_DEVICE_BYTES) {
      throw new UserError(
        `${path} holds ${formatSize(device.sizeBytes)}, too little to measure.`,
        `Give the whole device, or a file on it of at least ${formatSize(SMALLEST_DEVICE_BYTES)}: the larger the better.`,
      );
    }
    if (options.scratchPath !== undefined) scratch = await openScratchFile(options.scratchPath);
    // A new seed each time, so that a second run does not find the first one's blocks in a cache.
    const measured = await calibrate({ ...options, device, scratch, clock: systemClock, seed: randomInt(2 ** 31) });
    const direct = device.info.direct && (scratch?.info.direct ?? true);
    const writes = options.scratchPath === undefined ? 'reads only' : `writes on ${resolve(options.scratchPath)}`;
    const source = `Measured on ${resolve(path)}, ${new Date().toISOString().slice(0, 10)}; ${writes}`;
    const { raid } = kernelArrayOf(path);
    return {
      profile: {
        version: PROFILE_VERSION,
        name: basename(path),
        source,
        ...measured.figures,
        raid: raid && profileFieldOf(raid),
      },
      warnings: ramWarnings(measured, { sizeBytes: device.sizeBytes, direct }),
    };
  } finally {
    await scratch?.close();
    await device.close();
  }
}
