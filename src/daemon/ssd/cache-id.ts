import { createHash, randomBytes } from 'node:crypto';
import type { Config } from '../../config/schema.js';

/*
 * A cache's id is 16 random bytes. An ephemeral cache's starts with a tag and a hash of its state folder's path, so
 * that the header alone shows whose it is, and that it has never held dirty data.
 */
const ID_DIGITS = 32;
const EPHEMERAL_TAG = Buffer.from('ephe').toString('hex');

function ephemeralPrefix({ stateDir }: Config): string {
  return EPHEMERAL_TAG + createHash('sha256').update(stateDir).digest('hex').slice(0, 12);
}

export function newCacheId(config: Config): string {
  const prefix = config.cache.ephemeral ? ephemeralPrefix(config) : '';
  return (prefix + randomBytes(ID_DIGITS / 2).toString('hex')).slice(0, ID_DIGITS);
}

export function isEphemeralId(cacheId: string): boolean {
  return cacheId.startsWith(EPHEMERAL_TAG);
}

export function isOwnEphemeralId(config: Config, cacheId: string): boolean {
  return cacheId.startsWith(ephemeralPrefix(config));
}
