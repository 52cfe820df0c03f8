import { mkdirSync } from 'node:fs';
import { type Cleanup, withCleanup } from '../../base/async/cleanup.js';
import { UserError, type Warning } from '../../base/errors.js';
import { type MemoryPlan, planMemory } from '../../config/memory-plan.js';
import type { Config } from '../../config/schema.js';
import type { Geometry } from '../../mapping/store.js';
import { describeVolume } from '../identity/volume-identity.js';
import type { VolumeRecord } from '../identity/volume-records.js';
import { newCacheId } from '../ssd/cache-id.js';
import { openFormatTarget } from '../ssd/format-target.js';
import { lockState } from '../state/state-lock.js';
import { readStoredSummary, unlessRefused } from '../state/stored-summary.js';
import { openVolume, profiledCosts } from '../volumes/open-volume.js';
import { chooseSectorBytes } from '../volumes/sector-size.js';
import { volumeWarnings } from '../volumes/volume-traits.js';
import { checkDevicesAreFree } from './device-users.js';
import { findExistingContent } from './existing-content.js';
import { recreateMapping } from './reformat.js';
import { cancelReplacement } from './replacement.js';

export interface FormatReport {
  readonly geometry: Geometry;
  readonly memory: MemoryPlan;
  readonly volumes: readonly VolumeRecord[];
  /** What `force` destroyed, in sentences. */
  readonly overwritten: readonly string[];
  readonly warnings: readonly Warning[];
}

async function describeVolumes(
  config: Config,
  cleanup: Cleanup,
): Promise<{ volumes: VolumeRecord[]; warnings: Warning[] }> {
  const earlier = await readStoredSummary(config).catch(unlessRefused);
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

    const target = await openFormatTarget(config, 'use', cleanup);
    const overwritten = await findExistingContent(config, target.device);
    if (overwritten.length > 0 && !force) {
      throw new UserError(
        overwritten.join('\n'),
        'Nothing was changed. Check the paths, and run `thermocline drain` if there is dirty data. To format anyway ' +
          'and lose all this, add --force. Adding a volume needs no `init`.',
      );
    }

    const label = { cacheId: newCacheId(config), geometry: target.geometry };
    cancelReplacement(config);
    await target.format(label.cacheId);
    recreateMapping(config, label, volumes);
    return { geometry: label.geometry, memory: planMemory(config, label.geometry), volumes, overwritten, warnings };
  });
}
