import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { withCleanup } from '../../base/async/cleanup.js';
import { StateFile } from '../../base/files/state-file.js';
import type { Log } from '../../base/log.js';
import type { Config } from '../../config/schema.js';
import { syncPath } from '../../mapping/database.js';
import type { KnownVolume } from '../identity/volume-records.js';
import { isOwnEphemeralId, newCacheId } from '../ssd/cache-id.js';
import { openFormatTarget } from '../ssd/format-target.js';
import { mappingPath, storedCacheId } from '../state/mapping-file.js';
import { readStoredSummary } from '../state/stored-summary.js';
import { peekHeader } from './ephemeral.js';
import { dirtyBytesIn, knownVolumes, recreateMapping, requireOverwritable } from './reformat.js';

const intentSchema = z.object({
  from: z.string(),
  from_id: z.string(),
  to: z.string(),
  to_id: z.string(),
  /** The volumes' records are kept here once formatting begins, since for a moment there is no mapping. */
  volumes: z.array(z.custom<KnownVolume>()).optional(),
});
type Intent = z.infer<typeof intentSchema>;

function intentPath({ stateDir }: Config): string {
  return join(stateDir, 'replacement.json');
}

function intentFile(config: Config): StateFile<Intent> {
  return new StateFile(intentPath(config), { version: 1, schema: intentSchema, redo: 'start again' });
}

export function isReplacing(config: Config): boolean {
  return existsSync(intentPath(config));
}

/**
 * Notes that the cache `fromId`, at `from`, is to give way to the one that `wanted` describes. The next opening of the
 * cache carries that out, so a reload and a start after its interruption take the same steps.
 */
export function recordReplacement(wanted: Config, from: string, fromId: string): Promise<void> {
  return intentFile(wanted).write({ from, from_id: fromId, to: wanted.cache.path, to_id: newCacheId(wanted) });
}

export function cancelReplacement(config: Config): void {
  rmSync(intentPath(config), { force: true });
  syncPath(config.stateDir);
}

function format(config: Config, intent: Intent, volumes: readonly KnownVolume[]): Promise<void> {
  return withCleanup(async (cleanup) => {
    const target = await openFormatTarget(config, 'use', cleanup);
    await requireOverwritable(
      config,
      target,
      ({ cacheId }) => [intent.from_id, intent.to_id].includes(cacheId) || isOwnEphemeralId(config, cacheId),
    );
    await intentFile(config).write({ ...intent, volumes: [...volumes] });
    await target.format(intent.to_id);
    recreateMapping(config, { cacheId: intent.to_id, geometry: target.geometry }, volumes);
  });
}

/**
 * Carries out an intended replacement, unless the old cache is still dirty. The caller holds the lock.
 * Returns the configuration with the path of the cache that is now in force.
 */
export async function completeReplacement(config: Config, log: Log): Promise<Config> {
  const intent = intentFile(config).read();
  if (!intent) return config;
  const header = await peekHeader(config);
  if (!existsSync(mappingPath(config))) {
    if (!intent.volumes || header?.cacheId !== intent.to_id) return config;
    recreateMapping(config, header, intent.volumes);
  } else if (config.cache.path === intent.to && (await storedCacheId(config)) === intent.from_id) {
    // The header's sequence stamp exposes an old copy of the mapping, which may wrongly show no dirty data.
    const former = await readStoredSummary(config, header?.cacheId === intent.from_id ? header : undefined);
    if (dirtyBytesIn(former) > 0) {
      log.warn({ cache_path: intent.from }, 'the old cache is not drained and stays in use; reload to replace it');
      return { ...config, cache: { ...config.cache, path: intent.from } };
    }
    await format(config, intent, knownVolumes(former));
    log.info({ cache_path: config.cache.path }, 'formatted the new cache');
  }
  cancelReplacement(config);
  return config;
}
