import { existsSync, realpathSync } from 'node:fs';
import { UserError } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { storageIdOf } from '../../daemon/setup/device-users.js';
import { statOrNothing } from '../../devices/local/sysfs.js';
import type { HostStatus } from '../status/host-status.js';
import { adoptionAt } from './adoption-plan.js';
import { configOf, withMode } from './config-text.js';
import { describeDisk } from './disks.js';
import { FSTAB, type FstabEntry, fstabEntries, withDiskMount } from './fstab-text.js';
import type { Host } from './host.js';
import { checkInnerMounts, checkNoneAdoptedInside, checkOnlyDatabaseUses, outageFor } from './outage.js';
import { checkDaemonIsCurrent } from './preconditions.js';
import { type Adoption, type AdoptionRecord, CONFIG_FILE } from './record.js';
import { configTextWithout, isConfigured, readConfigText } from './steps.js';

export interface RemovalPlan {
  /** Newest first, so that a mount goes before the one that it lies in. */
  readonly adoptions: readonly Adoption[];
  readonly dirtyBytes: number;
  /** The daemon's estimate, if all that is dirty is to be drained. */
  readonly drainMs?: number;
  readonly leavesWriteBack: boolean;
  /** Whether no volume stays, so that the daemon stops and the SSD is free. */
  readonly freesCache: boolean;
}

function choose(record: AdoptionRecord, folder: string | undefined): Adoption[] {
  if (folder === undefined) return record.adoptions.toReversed();
  const adoption = adoptionAt(record, folder);
  if (!adoption) {
    const adopted = record.adoptions.map(({ mountPoint }) => mountPoint).join(', ');
    throw new UserError(`${folder} is not on an adopted disk.`, `The adopted ones are mounted on: ${adopted}.`);
  }
  checkNoneAdoptedInside(adoption.mountPoint, record.adoptions, '');
  return [adoption];
}

/** The volume may have been moved to a copy since. The old disk must then never be mounted in its place. */
export async function currentDiskOf({ volume, disk }: Adoption, path: string, { source }: FstabEntry): Promise<string> {
  if (!existsSync(path))
    throw new UserError(`The disk of volume "${volume}" is not at ${path}.`, 'Connect it, or correct its path.');
  const isMoved = storageIdOf(path) !== storageIdOf(disk);
  if (isMoved && existsSync(disk)) {
    throw new UserError(
      `Volume "${volume}" has moved to ${path}, but its old disk, ${disk}, is still here, and a boot could mount that.`,
      'Disconnect the old disk.',
    );
  }
  const namesDevice = source.startsWith('/') && !/^\/dev\/disk\/by-(uuid|label)\//.test(source);
  if (namesDevice && storageIdOf(source) !== storageIdOf(path)) {
    throw new UserError(
      `The line that /etc/fstab is to get back names ${source}, and volume "${volume}" is at ${path}.`,
      'Correct the disk in the line that `adopt` commented out, and leave it commented out.',
    );
  }
  if (!isMoved) return disk;
  const { lastingName } = statOrNothing(path)?.isBlockDevice() ? await describeDisk(realpathSync(path)) : {};
  if (lastingName) return lastingName;
  throw new UserError(
    `Volume "${volume}" has moved to ${path}, which a boot cannot name.`,
    'Follow docs/operating/by-hand.md#undoing-it.',
  );
}

/** Makes every check that can be made while the database runs, and brings the record up to date, in memory only. */
export async function planRemoval(
  host: Host,
  record: AdoptionRecord,
  folder: string | undefined,
  readStatus: (config: Config) => Promise<HostStatus>,
): Promise<RemovalPlan> {
  const adoptions = choose(record, folder);
  // The file as it will be, with the lines that are to come back.
  const fstab = fstabEntries(record.adoptions.reduce(withDiskMount, host.readFile(FSTAB) ?? Buffer.alloc(0)));
  let rest = readConfigText(host);
  const config = rest === undefined ? undefined : configOf(rest);
  const leavesWriteBack = config?.cache.settings.mode === 'write-back';
  if (rest !== undefined && leavesWriteBack) withMode(rest, 'write-through');
  for (const adoption of adoptions) {
    const { state, volume, mountPoint } = adoption;
    if (state === 'adopted' && !isConfigured({ host, adoption })) {
      throw new UserError(
        `Volume "${volume}" is missing from ${CONFIG_FILE}, so the cache may hold writes that ${adoption.disk} lacks.`,
        'Put it back, so that it can be drained.',
      );
    }
    const entries = fstab.filter((entry) => entry.mountPoint === mountPoint);
    if (entries.length !== 1) {
      throw new UserError(
        `/etc/fstab would not have exactly one line for ${mountPoint} afterwards.`,
        `Keep only the one that \`adopt\` commented out. If it is gone, add: ${adoption.disk} ${mountPoint} auto ${adoption.mountOptions} 0 2`,
      );
    }
    const path = config?.volumes.find(({ name }) => name === volume)?.path ?? adoption.disk;
    adoption.disk = await currentDiskOf(adoption, path, entries[0]);
    adoption.outage = await outageFor(mountPoint, state === 'adopted' ? undefined : adoption.outage);
    checkInnerMounts(mountPoint, adoption.outage.innerMounts, fstab);
    if (host.mountedFrom(adoption) === 'cache') checkOnlyDatabaseUses(mountPoint, adoption.outage);
    rest &&= configTextWithout(rest, record, adoption);
  }
  const status = config && (await readStatus(config));
  if (status && (rest !== undefined || adoptions.length > 1)) checkDaemonIsCurrent(status);
  const leaving = status?.volumes.filter(({ name }) => adoptions.some(({ volume }) => volume === name)) ?? [];
  if (config) {
    const { cache, stateDir } = config;
    const ownsStateDir = record.cache?.ownsStateDir === true && record.cache.stateDir === stateDir;
    record.cache = { path: cache.path, stateDir, ownsStateDir };
  }
  return {
    adoptions,
    dirtyBytes: leaving.reduce((sum, { dirty_blocks }) => sum + dirty_blocks, 0) * (status?.block_bytes ?? 0),
    drainMs: rest === undefined ? status?.drain_estimate_ms : undefined,
    leavesWriteBack,
    freesCache: rest === undefined,
  };
}
