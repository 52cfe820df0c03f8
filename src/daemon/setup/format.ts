import { randomBytes } from 'node:crypto';
import { mkdirSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import type { BlockDevice } from '../../base/block-device.js';
import { type Cleanup, withCleanup } from '../../base/cleanup.js';
import { UserError, type Warning } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { geometryFor } from '../../config/geometry.js';
import { type MemoryPlan, planMemory } from '../../config/memory-plan.js';
import { type Config, SMALLEST_CACHE_BYTES } from '../../config/schema.js';
import { createCacheFile } from '../../devices/local/cache-file.js';
import { openDevice } from '../../devices/local/open-device.js';
import { statOrNothing } from '../../devices/local/sysfs.js';
import { syncPath } from '../../mapping/database.js';
import type { Geometry } from '../../mapping/store.js';
import { describeVolume } from '../identity/volume-identity.js';
import type { VolumeRecord } from '../identity/volume-records.js';
import { readStoredSummary } from '../status/stored-summary.js';
import { checkDevicesAreFree } from './device-users.js';
import { findExistingContent } from './existing-content.js';
import { writeHeader } from './header.js';
import { createMapping } from './mapping-file.js';
import { openVolume, profiledCosts } from './open-volume.js';
import { chooseSectorBytes } from './sector-size.js';
import { lockState } from './state-lock.js';
import { volumeWarnings } from './volume-traits.js';

export interface FormatReport {
  readonly geometry: Geometry;
  readonly memory: MemoryPlan;
  readonly volumes: readonly VolumeRecord[];
  /** What `force` destroyed, in sentences. */
  readonly overwritten: readonly string[];
  readonly warnings: readonly Warning[];
}

function openCacheDevice(config: Config): Promise<BlockDevice> {
  return openDevice(config.cache.path, { exclusive: true, role: 'cache' });
}

async function describeVolumes(
  config: Config,
  cleanup: Cleanup,
): Promise<{ volumes: VolumeRecord[]; warnings: Warning[] }> {
  const earlier = await readStoredSummary(config).catch(() => undefined);
  const volumes: VolumeRecord[] = [];
  const warnings: Warning[] = [];
  for (const volume of config.volumes) {
    await profiledCosts(config, volume);
    const { device, traits } = await openVolume(volume, cleanup);
    const known = earlier?.volumes.find(({ name }) => name === volume.name);
    const sectorBytes = volume.sectorBytes ?? (await chooseSectorBytes(device, traits.sectorBytes, known));
    volumes.push({ ...(await describeVolume(volumes.length, volume, device.sizeBytes)), sectorBytes });
    warnings.push(...volumeWarnings(volume, traits, sectorBytes));
  }
  return { volumes, warnings };
}

function chooseSize({ file, cache }: Config, deviceBytes: number | undefined, isBlockDevice: boolean): number {
  if (deviceBytes === undefined && /^\/dev\/(?!shm\/)/.test(cache.path)) {
    throw new UserError(`${file}: cache.path: there is no device at ${cache.path}.`, '`lsblk` lists the devices.');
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

/**
 * Formats the cache and records the volumes, to which it writes nothing. The header goes first and carries a new
 * id, so an interruption leaves the old cache, the new one, or a pair that `serve` refuses.
 */
export function formatCache(config: Config, { force = false } = {}): Promise<FormatReport> {
  return withCleanup(async (cleanup) => {
    checkDevicesAreFree(config);
    mkdirSync(config.stateDir, { recursive: true, mode: 0o700 });
    cleanup.add(await lockState(config.stateDir));
    const { volumes, warnings } = await describeVolumes(config, cleanup);

    const stats = statOrNothing(config.cache.path);
    const isBlockDevice = stats?.isBlockDevice() ?? false;
    const isNew = !stats || (stats.isFile() && stats.size === 0n);
    let device = isNew ? undefined : await openCacheDevice(config);
    cleanup.add(() => device?.close());
    const sizeBytes = chooseSize(config, device?.sizeBytes, isBlockDevice);
    const overwritten = await findExistingContent(config, device);
    if (overwritten.length > 0 && !force) {
      throw new UserError(
        overwritten.join('\n'),
        'Nothing was changed. Check the paths, and run `thermocline drain` if there is dirty data. To format anyway ' +
          'and lose all this, add --force. Adding a volume needs no `init`.',
      );
    }

    if (!device || (!isBlockDevice && device.sizeBytes !== sizeBytes)) {
      await device?.close();
      device = undefined;
      mkdirSync(dirname(config.cache.path), { recursive: true });
      await createCacheFile(stats ? realpathSync(config.cache.path) : config.cache.path, sizeBytes);
      device = await openCacheDevice(config);
    }
    const label = {
      cacheId: randomBytes(16).toString('hex'),
      geometry: geometryFor(sizeBytes, config.cache.blockBytes),
    };
    await writeHeader(device, label);
    createMapping(config, label, volumes);
    syncPath(dirname(config.stateDir));
    return { geometry: label.geometry, memory: planMemory(config, label.geometry), volumes, overwritten, warnings };
  });
}
