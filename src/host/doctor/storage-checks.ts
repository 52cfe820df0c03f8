import { accessSync, constants, existsSync } from 'node:fs';
import { withCleanup } from '../../base/async/cleanup.js';
import { formatSize, MIB } from '../../base/units.js';
import { type Config, isNbdUri, type VolumeConfig } from '../../config/schema.js';
import { checkDevicesAreFree } from '../../daemon/setup/device-users.js';
import type { StatusReport } from '../../daemon/status/status-report.js';
import { openVolume, profiledCosts } from '../../daemon/volumes/open-volume.js';
import { durabilityWarnings } from '../../daemon/volumes/volume-traits.js';
import { guardOf } from '../../devices/local/disk-guard.js';
import { openDevice } from '../../devices/local/open-device.js';
import { contentOf, STORAGE_REMEDY } from '../attach/content.js';
import { ok, problem, type Verdict, warning } from './finding.js';
import { bootMountPoints } from './fstab.js';
import { isUnstableName, type Storage, spinningDisk, storageOf } from './storage.js';
import { checkStripes } from './stripe-checks.js';

const LEAST_STATE_BYTES = 64 * MIB;
/** Room for the mapping, a second copy during a checkpoint, and the journal. */
const STATE_BYTES_PER_BLOCK = 64;

/** Opens it read-only and without a claim, so that it never gets in a daemon's way. */
async function* inspectDevice(
  { path, tag }: { path: string; tag?: string },
  readOnly: boolean,
): AsyncGenerator<Verdict, number> {
  const device = await openDevice(path, { readOnly: true });
  await device.close();
  accessSync(path, readOnly ? constants.R_OK : constants.W_OK);
  const { kind, direct, note, sectorBytes } = device.info;
  yield ok(`${path} is a ${kind.replace('-', ' ')} of ${formatSize(device.sizeBytes)} (${sectorBytes}-byte sectors).`);
  if (!direct) yield warning(`It ${note}.`, 'Use a block device, or a file on ext4 or XFS.');
  if (!tag && isUnstableName(path)) {
    yield warning(`The name ${path} may go to another disk on a reboot.`, 'Use its name under /dev/disk/by-id.');
  }
  return device.sizeBytes;
}

function* checkFastAndLasting(storage: Storage, key: string, config: Config): Generator<Verdict> {
  if (storage.isInMemory) {
    const remedy = `Point ${key} at an SSD.`;
    yield config.cache.settings.mode === 'write-back'
      ? problem('It is in memory (tmpfs), so a reboot loses all dirty data.', remedy)
      : warning('It is in memory (tmpfs), so after a reboot the cache must be formatted again.', remedy);
  }
  if (storage.isRemote) yield warning('It is on a network filesystem.', `Point ${key} at a local SSD.`);
  // Commits do not wait for the syncs of state_dir.
  const disk = key !== 'state_dir' && spinningDisk(storage);
  if (disk) yield warning(`It is on ${disk}, which reports that it spins.`, `If that is so, point ${key} at an SSD.`);
}

export async function* checkCache(config: Config): AsyncGenerator<Verdict> {
  const { path, sizeBytes } = config.cache;
  const storage = storageOf(path);
  if (existsSync(path) || /^\/dev\/(?!shm\/)/.test(path)) {
    const deviceBytes = yield* inspectDevice(config.cache, false);
    if (storage.isBlockDevice && (sizeBytes ?? 0) > deviceBytes) {
      yield problem('cache.size is larger than the device.', 'Leave cache.size out to use the whole device.');
    }
  } else if (sizeBytes === undefined) {
    yield problem(`${path} does not exist, and cache.size is not set.`, 'For a file, give a size such as "10GiB".');
  } else if (sizeBytes > storage.freeBytes) {
    const shortage = `${path} needs ${formatSize(sizeBytes)}, and its filesystem has ${formatSize(storage.freeBytes)} free.`;
    yield problem(shortage, 'Lower cache.size, or free some space.');
  } else {
    accessSync(storage.existingPath, constants.W_OK);
    yield ok(`There is room for ${path}.`);
  }
  yield* checkFastAndLasting(storage, 'cache.path', config);
}

export function* checkStateFolder(config: Config, blocks: number): Generator<Verdict> {
  const storage = storageOf(config.stateDir);
  accessSync(storage.existingPath, constants.W_OK);
  const free = `${config.stateDir} has ${formatSize(storage.freeBytes)} free`;
  const wantedBytes = LEAST_STATE_BYTES + STATE_BYTES_PER_BLOCK * blocks;
  yield storage.freeBytes >= wantedBytes
    ? ok(`${free}.`)
    : warning(`${free}, and the mapping may fill that.`, `Leave it ${formatSize(wantedBytes)}.`);
  yield* checkFastAndLasting(storage, 'state_dir', config);
}

export async function* checkVolume(
  config: Config,
  volume: VolumeConfig,
  blockBytes: number,
  status?: StatusReport,
): AsyncGenerator<Verdict> {
  const { path } = volume;
  await profiledCosts(config, volume);
  if (isNbdUri(path)) {
    // Some servers take one client at a time.
    const open = status?.volumes.find(({ name, io_path }) => name === volume.name && io_path !== null);
    const opened = open ? undefined : await withCleanup((cleanup) => openVolume(volume, cleanup));
    yield ok(`${path} offers ${formatSize(open?.size_bytes ?? opened?.device.sizeBytes ?? 0)}.`);
    yield* checkStripes(config, volume, blockBytes, { ...opened?.ioPath, running: open?.stripes });
    // A status brings these along.
    for (const { message, remedy } of opened && !status ? durabilityWarnings(volume, opened.traits) : []) {
      yield warning(message, remedy);
    }
    return;
  }
  yield* inspectDevice(volume, volume.readOnly);
  yield* checkStripes(config, volume, blockBytes, {});
  if (/^\/dev\/disk\/by-(uuid|label)\//.test(path)) {
    yield warning(
      `Once the volume is attached, ${path} may lead to the attached device, and the daemon could not restart.`,
      'Write UUID=… or LABEL=… instead, which never does.',
    );
  }
  if ((await contentOf(path)) === 'storage') {
    yield warning('It holds partitions or other storage, which `attach --mount` cannot mount.', STORAGE_REMEDY);
  }
  const shared = storageOf(path).disks.find((disk) => storageOf(config.cache.path).disks.includes(disk));
  if (shared) yield warning(`It is on the same disk as the cache (${shared}).`, 'Put the cache on a faster disk.');
}

export async function* checkBareDisk(config: Config, { path }: VolumeConfig): AsyncGenerator<Verdict> {
  if (isNbdUri(path)) return;
  if (await guardOf(path)) {
    yield ok('Its bare disk is guarded, and cannot be mounted on this host.');
  } else if (config.cache.settings.mode === 'write-back' && storageOf(path).isBlockDevice) {
    yield warning(
      'Its bare disk is not guarded: while the daemon is stopped, it can be mounted without its dirty data.',
      'See docs/start/write-back.md#the-bare-disk-is-guarded.',
    );
  }
  for (const mountPoint of await bootMountPoints(path)) {
    yield problem(
      `/etc/fstab mounts it on ${mountPoint}, which at boot would bypass the cache.`,
      'Comment that line out. `thermocline attach` mounts the cached volume instead.',
    );
  }
}

export function* checkDevicesUnused(config: Config): Generator<Verdict> {
  checkDevicesAreFree(config);
  yield ok('None is mounted directly, and none is named twice.');
}
