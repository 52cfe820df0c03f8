import { readdirSync, realpathSync, statfsSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { UserError } from '../base/errors.js';
import { SECTOR_BYTES } from '../base/units.js';
import { volumeNamed } from '../config/load.js';
import type { Config } from '../config/schema.js';
import { readAttribute, statOrNothing, sysfsFolder } from '../devices/local/sysfs.js';
import { labelOf, targetOf } from '../host/attach/target.js';
import { unlessGone } from './layout.js';

/** By statfs's magic numbers. Others, such as btrfs and ZFS, do not report a file's place on one device. */
const FILESYSTEMS = { ext4: 0xef53, xfs: 0x58465342 };

/** Where a filesystem begins. */
export interface VolumeLocation {
  readonly volume: string;
  readonly startBytes: number;
}

export interface ServedVolume {
  readonly name: string;
  readonly size_bytes: number;
}

interface Disk {
  readonly name: string;
  readonly startBytes: number;
  readonly sizeBytes: number;
  /** What the kernel says it is attached to, if it is an NBD or a loop device. */
  readonly label: string;
  /** Made of other devices, as LVM's, LUKS's and RAID's are. */
  readonly stacked: boolean;
}

/** The whole disk under a filesystem, which may be on a partition of it. */
function diskOf(device: bigint): Disk | undefined {
  const folder = unlessGone(() => realpathSync(sysfsFolder(device)));
  if (folder === undefined) return undefined;
  const disk = readAttribute(`${folder}/partition`) ? dirname(folder) : folder;
  const number = (path: string): number => Number(readAttribute(path) ?? 0);
  const backingFile = readAttribute(`${disk}/loop/backing_file`);
  const loopOffsetBytes = number(`${disk}/loop/offset`);
  return {
    name: basename(disk),
    startBytes: number(`${folder}/start`) * SECTOR_BYTES + loopOffsetBytes,
    sizeBytes: number(`${disk}/size`) * SECTOR_BYTES + loopOffsetBytes,
    label: backingFile ? basename(backingFile) : (readAttribute(`${disk}/backend`)?.split('/')[0] ?? ''),
    stacked: (unlessGone(() => readdirSync(`${disk}/slaves`)) ?? []).length > 0,
  };
}

/** Finds which volume a filesystem is on, and where. It remembers its answers, so make a new one now and then. */
export class VolumeLocator {
  private readonly locations = new Map<bigint, VolumeLocation | UserError>();

  /** `mounts`: by volume name, a folder on it, for volumes that cannot be told by themselves. */
  constructor(
    private readonly config: Config,
    private readonly volumes: readonly ServedVolume[],
    private readonly mounts: Readonly<Record<string, string>>,
  ) {}

  /** `device` is the `st_dev` of `path`. */
  locationOf(device: bigint, path: string): VolumeLocation | UserError {
    const location = this.locations.get(device) ?? this.find(device, path);
    this.locations.set(device, location);
    return location;
  }

  private find(device: bigint, path: string): VolumeLocation | UserError {
    const disk = diskOf(device);
    const type = unlessGone(() => statfsSync(path).type);
    if (!disk || (type !== undefined && !Object.values(FILESYSTEMS).includes(type))) {
      return new UserError('It is not on ext4 or XFS on a block device.', 'Only those can be mapped.');
    }
    if (disk.stacked) {
      return new UserError(
        `It is on ${disk.name}, which is built on other devices.`,
        'Hints need the filesystem on the volume or a partition of it, with any LVM, LUKS or RAID beneath the cache.',
      );
    }
    const volume = this.volumeOf(disk);
    if (volume) return { volume: volume.name, startBytes: disk.startBytes };
    return new UserError(
      `It is on ${disk.name}, which is not known to be one of the daemon's volumes.`,
      'If it is one, name it under [[database]]: volumes = { NAME = "/its/mount/point" }.',
    );
  }

  private volumeOf(disk: Disk): ServedVolume | undefined {
    for (const [name, folder] of Object.entries(this.mounts)) {
      const device = statOrNothing(folder)?.dev;
      if (device !== undefined && diskOf(device)?.name === disk.name) return volumeNamed(this.volumes, name);
    }
    const attached = this.volumes.find(({ name }) => disk.label === labelOf(targetOf(this.config, name)));
    if (attached || disk.label.startsWith('thermocline-') || !/^(?:nbd|loop)\d/.test(disk.name)) return attached;
    // Attached by hand, as with nbd-client.
    const sameSize = this.volumes.filter(({ size_bytes }) => size_bytes === disk.sizeBytes);
    return sameSize.length === 1 ? sameSize[0] : sameSize.find(({ name }) => name === disk.label);
  }
}
