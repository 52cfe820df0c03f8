import { isDeepStrictEqual } from 'node:util';
import { type Cleanup, withCleanup } from '../../base/async/cleanup.js';
import { withTimeout } from '../../base/async/timeout.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import { formatSize, SECTOR_BYTES } from '../../base/units.js';
import { resizeWarning } from '../../config/geometry.js';
import { checkMemory, planMemory } from '../../config/memory-plan.js';
import { type Config, isNbdUri, type VolumeConfig } from '../../config/schema.js';
import { noAnswer } from '../../devices/fenced-device.js';
import { openDevice } from '../../devices/local/open-device.js';
import { negotiate } from '../../devices/nbd/negotiate.js';
import { parseNbdUri } from '../../devices/nbd/uri.js';
import { requireReadable } from '../identity/samples.js';
import { checkDevicesAreFree } from '../setup/device-users.js';
import { peekHeader } from '../setup/ephemeral.js';
import type { OpenCache } from '../setup/open-cache.js';
import { requireOverwritable } from '../setup/reformat.js';
import { isEphemeralId, isOwnEphemeralId } from '../ssd/cache-id.js';
import { isMissingDevice, openFormatTarget } from '../ssd/format-target.js';
import { openVolume, profiledCosts, readingVolume } from '../volumes/open-volume.js';
import { dirtyBytesOf, JOINING_TIMEOUT_MS } from '../volumes/volume-set.js';

/** A server that takes one client at a time never answers a second. */
const SECOND_CLIENT_MS = 3000;
/** A new volume that takes longer than this over a few requests would hold the others up too long. */
const TRY_VOLUME_MS = 5000;

/** The changes for which a reload must reopen the cache. */
export interface DeviceChanges {
  /** One sentence for each change. There are none if the cache can stay open. */
  readonly descriptions: readonly string[];
  readonly needsFormat: boolean;
}

/** A volume's size now. The connection lasts until `cleanup`, since some servers exit when their last client leaves. */
async function currentSize({ path }: VolumeConfig, cleanup: Cleanup): Promise<number> {
  if (isNbdUri(path)) {
    const { wire, info } = await negotiate(parseNbdUri(path), SECOND_CLIENT_MS);
    cleanup.add(() => wire.socket.destroy());
    return info.sizeBytes - (info.sizeBytes % Math.max(info.smallestBlockBytes, SECTOR_BYTES));
  }
  const device = await openDevice(path, { readOnly: true });
  await device.close();
  return device.sizeBytes;
}

/** Does what the reopening will do with a new volume, while the other volumes are still being served. */
function tryNewVolume(volume: VolumeConfig, { volumes }: OpenCache): Promise<void> {
  const trying = withCleanup(async (cleanup) => {
    const { device, traits } = await openVolume(volume, cleanup, { timeoutMs: JOINING_TIMEOUT_MS });
    // This daemon describes each export by its lineage, at whatever address it is reached.
    const own = volumes.records.all().find(({ lineage }) => lineage === traits.description);
    if (own) {
      throw new UserError(
        `Volume "${volume.name}", at ${volume.path}, is this daemon's own export of volume "${own.name}".`,
        'Nothing was changed. Give the address of the server that has the disk.',
      );
    }
    await requireReadable(device);
    if (!volume.readOnly) await device.flush();
    if (device.fence) throw device.fence.error;
  });
  return readingVolume(volume, () => withTimeout(trying, TRY_VOLUME_MS, () => noAnswer(TRY_VOLUME_MS)));
}

/** Throws while a volume that is to go has clients or dirty data. */
export function checkRemovals(wanted: Config, cache: OpenCache, hasClients: (name: string) => boolean): string[] {
  const leaving = cache.volumes.records.all().filter(({ name }) => !wanted.volumes.some((one) => one.name === name));
  return leaving.map(({ id, name }) => {
    const dirtyBytes = dirtyBytesOf(cache.engine, id);
    if (!hasClients(name) && dirtyBytes === 0) return `Removed volume "${name}".`;
    const [why, command] = hasClients(name)
      ? ['a client is connected to it', 'detach']
      : [`the cache holds ${formatSize(dirtyBytes)} of writes that have not reached it`, 'drain'];
    throw new UserError(
      `Volume "${name}" is no longer in ${wanted.file}, but ${why}.`,
      `Nothing was changed. Put its section back, run \`thermocline ${command} ${name}\`, and remove it again.`,
    );
  });
}

/** Returns a sentence if the volume needs the cache reopened. If it could not be opened again, that goes in `blockers`. */
async function planVolumeChange(
  wanted: Config,
  volume: VolumeConfig,
  cache: OpenCache,
  isIdle: boolean,
  blockers: UserError[],
  cleanup: Cleanup,
): Promise<string | undefined> {
  const { name, path } = volume;
  await profiledCosts(wanted, volume);
  if (!cache.volumes.records.find(name)) {
    await tryNewVolume(volume, cache);
    return `Added volume "${name}".`;
  }
  const servedBytes = cache.volumes.open.find((one) => one.name === name)?.device.sizeBytes;
  const hasFailed = cache.alarms().some((alarm) => alarm.kind === 'volume_failed' && alarm.volume === name);
  const isOffline = servedBytes === undefined || (hasFailed && isIdle);
  // The server of a volume that is offline may admit only one client, so this connection must end before the reopening.
  const now = await withCleanup((own) => currentSize(volume, isOffline ? own : cleanup)).catch(messageOf);
  if (isOffline) return typeof now === 'number' && now > 0 ? `Took back volume "${name}".` : undefined;
  // A snapshot that has taken over the volume's name would pass the checks of a start.
  const isSame = cache.isSameStorage(path) && !cache.volumes.records.find(name)?.fileFault;
  if (typeof now === 'number' && isSame && now >= servedBytes)
    return now > servedBytes ? `Volume "${name}" has grown to ${formatSize(now)}.` : undefined;
  const change = isSame ? 'it has shrunk' : 'another disk is there now';
  const reason = typeof now === 'number' ? change : now.split('\n')[0].replace(/\.$/, '');
  const remedy = isNbdUri(path) ? 'Its server must admit a second client (qemu-nbd --shared=2)' : 'Check its path';
  blockers.push(
    new UserError(
      `This reload has to open volume "${name}" again, at ${path}, and cannot: ${reason}.`,
      `Nothing was changed. ${remedy}, or restart the daemon instead.`,
    ),
  );
  return undefined;
}

/** Decides whether the device at the wanted cache path has to be formatted. */
async function planCacheChange(wanted: Config, cache: OpenCache, blockers: UserError[]): Promise<DeviceChanges> {
  const { path, ephemeral } = wanted.cache;
  const header = await peekHeader(wanted);
  const isOurs = header?.cacheId === cache.id;
  const isResized = isOurs && resizeWarning(wanted.cache, header.geometry) !== undefined;
  if (isOurs && !isResized && isEphemeralId(cache.id) === ephemeral) {
    if (!cache.ioPath) return { descriptions: [`Took back the cache at ${path}.`], needsFormat: false };
    if (cache.isSameStorage(path, cache.path)) return { descriptions: [], needsFormat: false };
  }
  // An SSD that is out of order must not hold up a reload that leaves it alone.
  const isLeftAlone = path === cache.path && ephemeral === isEphemeralId(cache.id);
  const failure = cache.alarms().find(({ kind }) => kind === 'cache_failed');
  const { dirtyBlocks, loadedShare, settings } = cache.engine.status();
  const mayBeDirty = dirtyBlocks > 0 || loadedShare < 1 || (settings.mode === 'write-back' && !failure);
  if (isLeftAlone && !isResized && failure && dirtyBlocks > 0) {
    blockers.push(new UserError(failure.message, 'Nothing was changed. See `thermocline lost`.'));
    return { descriptions: [], needsFormat: false };
  }
  try {
    const { slots, blockBytes } = await withCleanup(async (cleanup) => {
      const target = await openFormatTarget(wanted, 'look', cleanup);
      await requireOverwritable(
        wanted,
        target,
        ({ cacheId }) => cacheId === cache.id || isOwnEphemeralId(wanted, cacheId),
      );
      checkMemory(planMemory(wanted, target.geometry));
      return target.geometry;
    });
    return { descriptions: [`Formatted ${path} as a cache of ${formatSize(slots * blockBytes)}.`], needsFormat: true };
  } catch (error) {
    if (isOurs || !isLeftAlone) throw error;
    const isGone = error instanceof IoError || (await isMissingDevice(path));
    if (!isGone || mayBeDirty)
      blockers.push(new UserError(`The cache at ${path} cannot be opened again.`, messageOf(error)));
    return { descriptions: [], needsFormat: false };
  }
}

/**
 * A device that hangs cannot be closed, and a mapping that has failed may be whole only in memory. The cache then stays
 * open, so that a new mode or limit still applies. This throws if the reload needs more than that.
 */
export function mustStayOpen(running: Config, wanted: Config, cache: OpenCache): boolean {
  const alarm =
    cache.alarms().find(({ kind }) => kind.endsWith('_hung') || kind === 'mapping_failed') ?? cache.files.stateAlarm;
  const devicesOf = ({ volumes, memory, cache: { path, sizeBytes, blockBytes, ephemeral } }: Config): unknown => [
    volumes,
    path,
    sizeBytes,
    blockBytes,
    ephemeral,
    memory,
  ];
  if (!alarm || isDeepStrictEqual(devicesOf(running), devicesOf(wanted))) return alarm !== undefined;
  const condition = alarm.kind.endsWith('_hung') ? 'none hangs' : 'the mapping works';
  throw new UserError(
    alarm.message,
    `Nothing was changed: the volumes, the SSD and the RAM tier can change only while ${condition}.`,
  );
}

/** Compares the devices with the wanted configuration, changing nothing. It throws any failure that it can foresee. */
export async function planDeviceChanges(
  running: Config,
  wanted: Config,
  cache: OpenCache,
  hasClients: (name: string) => boolean,
  cleanup: Cleanup,
): Promise<DeviceChanges> {
  const blockers: UserError[] = [];
  const descriptions = checkRemovals(wanted, cache, hasClients);
  for (const volume of wanted.volumes) {
    const change = await planVolumeChange(wanted, volume, cache, !hasClients(volume.name), blockers, cleanup);
    if (change) descriptions.push(change);
  }
  const ssd = await planCacheChange(wanted, cache, blockers);
  descriptions.push(...ssd.descriptions);
  if (!isDeepStrictEqual(running.memory, wanted.memory)) {
    if (!ssd.needsFormat) checkMemory(planMemory(wanted, cache.geometry));
    descriptions.push('Emptied the RAM tier to change it.');
  }
  if (descriptions.length === 0) return ssd;
  await cache.engine.loaded();
  for (const [name, absence] of ssd.needsFormat ? cache.volumes.unavailable : []) {
    if (dirtyBytesOf(cache.engine, cache.volumes.records.find(name)?.id ?? -1) === 0) continue;
    const remedy = 'Nothing was changed. Take the volume back with a reload of its own, then change the cache.';
    throw new UserError(`${absence.problem} The cache holds writes for it, so it cannot be replaced.`, remedy);
  }
  if (blockers.length > 0) throw blockers[0];
  checkDevicesAreFree(wanted);
  return { descriptions, needsFormat: ssd.needsFormat };
}
