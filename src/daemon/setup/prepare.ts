import { existsSync, mkdirSync } from 'node:fs';
import type { Log } from '../../base/log.js';
import type { Config } from '../../config/schema.js';
import { isEphemeralId } from '../ssd/cache-id.js';
import { mappingPath, requireMapping, storedCacheId } from '../state/mapping-file.js';
import { lockState } from '../state/state-lock.js';
import { DirtyEphemeralCache, peekHeader, prepareEphemeral } from './ephemeral.js';
import { completeReplacement, isReplacing, recordReplacement } from './replacement.js';

/** Why the cache is opened. A 'reload' means that this process has only just closed it. */
export type OpenReason = 'start' | 'reload' | 'command';

/** Returns the function that unlocks. */
export function lockCache(config: Config): Promise<() => void> {
  if (config.cache.ephemeral) mkdirSync(config.stateDir, { recursive: true, mode: 0o700 });
  else if (!isReplacing(config)) requireMapping(config);
  return lockState(config.stateDir);
}

/** An ephemeral cache's id promises that it holds no dirty data, so it needs another before it may hold any. */
async function endEphemeral(config: Config, log: Log): Promise<Config> {
  const cacheId = (await peekHeader(config))?.cacheId;
  if (cacheId === undefined || !isEphemeralId(cacheId) || cacheId !== (await storedCacheId(config))) return config;
  await recordReplacement(config, config.cache.path, cacheId);
  return completeReplacement(config, log);
}

/**
 * Formats the cache where that is due and loses nothing. The caller holds the lock.
 * Returns the configuration with the path of the cache that is in force.
 */
export async function prepareCache(wanted: Config, openReason: OpenReason, log: Log): Promise<Config> {
  const config = await completeReplacement(wanted, log);
  if (!config.cache.ephemeral) return existsSync(mappingPath(config)) ? endEphemeral(config, log) : config;
  await prepareEphemeral(config, openReason === 'reload', log).catch((error) => {
    // `drain` and `discard` are the ways out.
    if (!(error instanceof DirtyEphemeralCache && openReason === 'command')) throw error;
  });
  return config;
}
