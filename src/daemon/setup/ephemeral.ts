import { existsSync } from 'node:fs';
import { withCleanup } from '../../base/async/cleanup.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { formatSize } from '../../base/units.js';
import { geometryFor, resizeWarning } from '../../config/geometry.js';
import { type Config, SMALLEST_CACHE_BYTES } from '../../config/schema.js';
import { fileAttributesOf } from '../identity/host-identity.js';
import { findCacheDevice } from '../ssd/cache-device.js';
import { isOwnEphemeralId, newCacheId } from '../ssd/cache-id.js';
import { isMissingDevice, openFormatTarget } from '../ssd/format-target.js';
import type { Header } from '../ssd/header.js';
import { mappingPath } from '../state/mapping-file.js';
import { readStoredSummary, type StoredSummary, type StoredVolume, unlessRefused } from '../state/stored-summary.js';
import { dirtyBytesIn, knownVolumes, recreateMapping, requireOverwritable } from './reformat.js';

export class DirtyEphemeralCache extends UserError {
  constructor({ file }: Config, dirtyBytes: number) {
    super(
      `${file} sets cache.ephemeral, but the cache holds ${formatSize(dirtyBytes)} of writes that the volumes lack.`,
      'Nothing was changed. Run `thermocline drain` first. If the SSD is gone, see `thermocline lost`.',
    );
  }
}

export function peekHeader({ cache }: Config): Promise<Header | undefined> {
  return withCleanup(async (cleanup) => {
    const found = await findCacheDevice(cache.path, 'look', cleanup);
    return 'header' in found ? found.header : undefined;
  });
}

/** Samples can miss a write. Only a file's ctime proves that there was none, and only after a clean stop. */
async function isUntouched({ volumes }: Config, stored: StoredVolume): Promise<boolean> {
  const path = volumes.find(({ name }) => name === stored.name)?.path;
  if (path === undefined) return true;
  const attributes = await fileAttributesOf(path);
  return attributes !== undefined && attributes.inode === stored.inode && attributes.changedNs === stored.changedNs;
}

/** The mapping, and whether it describes the device. It may be unreadable only if there cannot be dirty data. */
async function readFormer(config: Config, header?: Header): Promise<{ former?: StoredSummary; matches: boolean }> {
  if (!existsSync(mappingPath(config))) return { matches: false };
  const matching = header && (await readStoredSummary(config, header).catch(unlessRefused));
  if (matching) return { former: matching, matches: true };
  const former = await readStoredSummary(config).catch((error) => {
    if (!(error instanceof UserError && header && isOwnEphemeralId(config, header.cacheId))) throw error;
    return undefined;
  });
  return { former, matches: false };
}

async function whyCold(
  config: Config,
  header: Header,
  former: StoredSummary,
  isReload: boolean,
): Promise<string | null> {
  if (!isOwnEphemeralId(config, header.cacheId))
    return 'the cache was not set up as an ephemeral one for this state_dir';
  if (isReload) return null;
  if (resizeWarning(config.cache, former.geometry)) return 'its size has changed';
  for (const volume of former.volumes) {
    if (!(await isUntouched(config, volume))) return `volume "${volume.name}" may have been written to elsewhere`;
  }
  return null;
}

/**
 * Sets an ephemeral cache up afresh, unless all that it holds is sure to be current. The caller holds the lock.
 * Whatever an interruption leaves is set up afresh again. `isReload` says that this process has just closed the volumes.
 */
export async function prepareEphemeral(config: Config, isReload: boolean, log: Log): Promise<void> {
  const header = await peekHeader(config);
  const { former, matches } = await readFormer(config, header);
  if (former && dirtyBytesIn(former) > 0) throw new DirtyEphemeralCache(config, dirtyBytesIn(former));
  const lost = header ? 'its mapping is gone' : 'the SSD is blank';
  const reason = header && former && matches ? await whyCold(config, header, former, isReload) : lost;
  if (reason === null) return;
  const cacheId = newCacheId(config);
  const geometry = await withCleanup(async (cleanup) => {
    if (await isMissingDevice(config.cache.path)) throw new IoError('ENODEV', 'it is missing');
    const target = await openFormatTarget(config, 'use', cleanup);
    await requireOverwritable(config, target, (found) =>
      matches ? found.cacheId === header?.cacheId : isOwnEphemeralId(config, found.cacheId),
    );
    await target.format(cacheId);
    log.info({ reason }, 'set up the ephemeral cache afresh');
    return target.geometry;
  }).catch((error) => {
    if (!(error instanceof IoError)) throw error;
    // The database must come up, uncached. The mapping is still emptied, in case the SSD comes back with old blocks.
    log.warn({ reason: messageOf(error) }, 'cannot set up the cache device');
    return former?.geometry ?? geometryFor(SMALLEST_CACHE_BYTES);
  });
  recreateMapping(config, { cacheId, geometry }, former ? knownVolumes(former) : []);
}
