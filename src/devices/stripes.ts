import { realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { KIB, SECTOR_BYTES } from '../base/units.js';
import { entriesOf, readAttribute, statOrNothing, sysfsFolder } from './local/sysfs.js';
import { hasPossibleDiskCount, MOST_RAID_DISKS, type Raid, type Stripes, stripesOf } from './raid-geometry.js';

/** Smaller "minimum" and "preferred" sizes are a drive's sectors or flash pages. */
export const SMALLEST_STATED_CHUNK_BYTES = 16 * KIB;

/** What the kernel says of the array under a block device. */
export interface KernelArray {
  /** Where a partition starts on its disk. */
  readonly startBytes: number;
  /** Of an md array, which tells everything. */
  readonly md?: Stripes;
  /** The same, if it is one of the kinds that can be modelled. */
  readonly raid?: Raid;
  /** By the I/O sizes of a controller or of LVM, which do not tell whether there is parity. */
  readonly stated?: Stripes;
}

function numberAt(path: string): number {
  return Number(readAttribute(path));
}

/** Members of unlike size make zones of unlike width. */
function hasOneZone(md: string, chunkBytes: number): boolean {
  const members = entriesOf(md).filter((name) => name.startsWith('dev-'));
  return new Set(members.map((name) => Math.floor((numberAt(`${md}/${name}/size`) * KIB) / chunkBytes))).size === 1;
}

function mdArray(md: string, startBytes: number): Pick<KernelArray, 'md' | 'raid'> {
  const [disks, chunkBytes, layout] = ['raid_disks', 'chunk_size', 'layout'].map((name) => numberAt(`${md}/${name}`));
  const stated = Number(/^raid(0|4|5|6|10)$/.exec(readAttribute(`${md}/level`) ?? '')?.[1]);
  const isReshaping = (readAttribute(`${md}/reshape_position`) ?? 'none') !== 'none';
  if (!(stated >= 0 && disks > 1 && chunkBytes > 0) || isReshaping) return {};
  if (stated === 0 && !hasOneZone(md, chunkBytes)) return {};
  const raid: Raid = { level: stated === 4 ? 5 : (stated as Raid['level']), disks, chunkBytes };
  // The low byte of a RAID 10's layout counts the copies that lie side by side.
  const nearCopies = stated === 10 ? layout & 0xff : 2;
  const stripes = { ...stripesOf(raid, startBytes), ...(stated === 10 && { dataDisks: disks / nearCopies }) };
  if (!Number.isInteger(stripes.dataDisks) || stripes.dataDisks < 2) return {};
  return { md: stripes, raid: nearCopies === 2 && hasPossibleDiskCount(raid) ? raid : undefined };
}

/** Many a single disk and USB bridge states an optimal size too, but none as a multiple of a chunk-sized minimum. */
function statedStripes(disk: string, startBytes: number): Stripes | undefined {
  const chunkBytes = numberAt(`${disk}/queue/minimum_io_size`);
  const dataDisks = numberAt(`${disk}/queue/optimal_io_size`) / chunkBytes;
  // -1 says that the layers below are out of step with each other.
  const alignmentBytes = numberAt(`${disk}/alignment_offset`);
  const isArray =
    numberAt(`${disk}/queue/rotational`) === 1 &&
    chunkBytes >= SMALLEST_STATED_CHUNK_BYTES &&
    Number.isInteger(dataDisks) &&
    dataDisks >= 2 &&
    dataDisks <= MOST_RAID_DISKS;
  if (!isArray || !(alignmentBytes >= 0)) return undefined;
  const skewBytes = (chunkBytes - (alignmentBytes % chunkBytes)) % chunkBytes;
  return { chunkBytes, dataDisks, parityDisks: 0, offsetBytes: startBytes + skewBytes };
}

/** `folder` is a block device's in sysfs. */
export function arrayInSysfs(folder: string): KernelArray {
  const isPartition = readAttribute(`${folder}/partition`) !== undefined;
  const disk = isPartition ? dirname(realpathSync(folder)) : folder;
  const startBytes = isPartition ? numberAt(`${folder}/start`) * SECTOR_BYTES : 0;
  const isMd = readAttribute(`${disk}/md/level`) !== undefined;
  return { startBytes, ...(isMd ? mdArray(`${disk}/md`, startBytes) : { stated: statedStripes(disk, startBytes) }) };
}

/** A file tells nothing: its filesystem may put any part of it anywhere. */
export function kernelArrayOf(path: string): KernelArray {
  const status = statOrNothing(path);
  return status?.isBlockDevice() ? arrayInSysfs(sysfsFolder(status.rdev)) : { startBytes: 0 };
}
