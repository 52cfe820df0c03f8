import { GIB, KIB, SECTOR_BYTES } from '../../base/units.js';
import { RAID_LEVELS } from '../raid-geometry.js';
import { profileOfArray } from './array-profile.js';
import {
  CLOUD_VOLUME,
  DEFAULT_HDD,
  DEFAULT_SSD,
  type HddModel,
  MEAN_ROOT_DISTANCE,
  type SsdModel,
} from './disk-model.js';
import { type DeviceProfile, profileOfModel } from './profile.js';

const CHEETAH_SETTLE_MS = 0.7;

/** The 300 GB Cheetah 15K.5: a 4 ms turn, a mean seek of 3.6 ms and 1,200 sectors a track. Settle times are fitted. */
export const CHEETAH_15K5: HddModel = {
  kind: 'hdd',
  rotationMs: 4,
  readSettleMs: CHEETAH_SETTLE_MS,
  writeSettleMs: 1.2,
  fullStrokeMs: CHEETAH_SETTLE_MS + (3.6 - CHEETAH_SETTLE_MS) / MEAN_ROOT_DISTANCE,
  strokeBytes: 279 * GIB,
  bytesPerMs: (1200 * SECTOR_BYTES) / 4,
  scheduler: 'sptf',
  queueDepth: 8,
};

const NVME: SsdModel = {
  ...DEFAULT_SSD,
  readAccessMs: 1000 / 19_000,
  writeAccessMs: 1000 / 60_000,
  readBytesPerMs: 3500e3,
  writeBytesPerMs: 3300e3,
  channels: 32,
};

/** Profiles for devices that are not at hand. All are modelled, and none has a price: prices date too fast. */
export const PRESET_PROFILES: ReadonlyMap<string, DeviceProfile> = new Map(
  [
    profileOfModel(DEFAULT_HDD, 'hdd', 'Modelled: 7,200 rpm, seeks of 1 to 15 ms, 200 MB/s'),
    profileOfModel(
      CHEETAH_15K5,
      'hdd-15k',
      'Modelled on the Seagate Cheetah 15K.5 as measured by Schindler, Shete and Smith, "Improving throughput for small disk requests with proximal I/O"',
    ),
    profileOfModel(DEFAULT_SSD, 'ssd', 'Modelled: a SATA SSD with 0.1 ms an access, 8 at a time, and 500 MB/s'),
    profileOfModel(
      NVME,
      'nvme',
      "Modelled on Samsung's ratings for the 1 TB 970 EVO Plus: 19,000 reads/s and 60,000 writes/s at depth 1, 3,500 and 3,300 MB/s",
    ),
    profileOfModel(
      CLOUD_VOLUME,
      'ebs-gp3',
      'Modelled on the baseline of an Amazon EBS gp3 volume: 3,000 IOPS and 125 MiB/s, with 1 ms a request',
    ),
    ...RAID_LEVELS.map((level) =>
      profileOfArray(
        { raid: { level, disks: 6, chunkBytes: 512 * KIB }, member: DEFAULT_HDD },
        `raid${level}`,
        `Modelled: RAID ${level} over six of "hdd", with md's default chunk of 512 KiB`,
      ),
    ),
  ].map((profile) => [profile.name, profile]),
);
