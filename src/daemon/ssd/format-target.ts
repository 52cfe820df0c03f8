import { mkdirSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Cleanup } from '../../base/async/cleanup.js';
import { UserError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { formatSize } from '../../base/units.js';
import { geometryFor } from '../../config/geometry.js';
import { type Config, SMALLEST_CACHE_BYTES } from '../../config/schema.js';
import { createCacheFile } from '../../devices/local/cache-file.js';
import { emptyMountPointAbove } from '../../devices/local/mount-table.js';
import { openDevice } from '../../devices/local/open-device.js';
import { statOrNothing } from '../../devices/local/sysfs.js';
import type { Geometry } from '../../mapping/store.js';
import { writeHeader } from './header.js';

/** What lies at `cache.path`, about to be formatted. */
export interface FormatTarget {
  /** Undefined for a file that is yet to be made. */
  readonly device?: BlockDevice;
  readonly geometry: Geometry;
  /** Makes or resizes a file if need be, and writes the header. */
  format(cacheId: string): Promise<void>;
}

/** A device or a filesystem that has not appeared, where no file may be made in its place. */
export async function isMissingDevice(path: string): Promise<boolean> {
  return (
    !statOrNothing(path) && (/^(\/dev\/(?!shm\/)|PART)/.test(path) || (await emptyMountPointAbove(path)) !== undefined)
  );
}

async function chooseSize(
  { file, cache }: Config,
  deviceBytes: number | undefined,
  isBlockDevice: boolean,
): Promise<number> {
  if (await isMissingDevice(cache.path)) {
    const folder = await emptyMountPointAbove(cache.path);
    const [problem, remedy] = folder
      ? [`nothing is mounted on ${folder}, where /etc/fstab has a filesystem`, 'Mount it first.']
      : [`there is no device at ${cache.path}`, '`lsblk` lists the devices.'];
    throw new UserError(`${file}: cache.path: ${problem}.`, remedy);
  }
  const sizeBytes = cache.sizeBytes ?? deviceBytes ?? 0;
  if (sizeBytes < SMALLEST_CACHE_BYTES) {
    throw new UserError(
      `${file}: cache.size is not set, and ${cache.path} ${deviceBytes ? `holds only ${formatSize(deviceBytes)}` : 'is missing or empty'}.`,
      `Check the path. For a new file, give a size such as "10GiB". A cache takes at least ${formatSize(SMALLEST_CACHE_BYTES)}.`,
    );
  }
  if (isBlockDevice && sizeBytes > (deviceBytes ?? 0)) {
    throw new UserError(
      `${file}: cache.size is ${formatSize(sizeBytes)}, but ${cache.path} holds ${formatSize(deviceBytes ?? 0)}.`,
      'Leave cache.size out to use the whole device. Units are powers of 1024, unlike those on a drive label.',
    );
  }
  return sizeBytes;
}

/** To 'look' takes no claim on the device, and cannot format it. */
export async function openFormatTarget(
  config: Config,
  access: 'use' | 'look',
  cleanup: Cleanup,
): Promise<FormatTarget> {
  const { path, blockBytes } = config.cache;
  const open = (): Promise<BlockDevice> =>
    openDevice(path, { readOnly: access === 'look', exclusive: access === 'use', role: 'cache' });
  const stats = statOrNothing(path);
  const isBlockDevice = stats?.isBlockDevice() ?? false;
  let device = !stats || (stats.isFile() && stats.size === 0n) ? undefined : await open();
  cleanup.add(() => device?.close());
  const sizeBytes = await chooseSize(config, device?.sizeBytes, isBlockDevice);
  const geometry = geometryFor(sizeBytes, blockBytes);
  return {
    device,
    geometry,
    async format(cacheId: string): Promise<void> {
      if (!device || (!isBlockDevice && device.sizeBytes !== sizeBytes)) {
        await device?.close();
        device = undefined;
        mkdirSync(dirname(path), { recursive: true });
        await createCacheFile(stats ? realpathSync(path) : path, sizeBytes);
        device = await open();
      }
      await writeHeader(device, { cacheId, geometry });
    },
  };
}
