import { GIB, KIB, parseSize, SECTOR_BYTES } from '../base/units.js';
import { hasPossibleDiskCount, RAID_LEVELS, type Raid } from '../devices/raid-geometry.js';
import { field } from './fields.js';

export type ConfiguredRaid = Raid & { readonly offsetBytes?: number };

const FORM = 'Write "none", or the array as { level = 5, disks = 6, chunk = "512KiB" }';

function sizeIn(value: unknown, unitBytes: number): number | undefined {
  const bytes = typeof value === 'object' ? undefined : parseSize(String(value));
  return bytes !== undefined && bytes % unitBytes === 0 ? bytes : undefined;
}

/** The array, or else the remedy. */
function read(value: unknown): ConfiguredRaid | string {
  if (typeof value !== 'object' || value === null) return `${FORM}.`;
  const { level: stated, disks, chunk, offset, ...others } = value as Record<string, unknown>;
  if (Object.keys(others).length > 0) return `${FORM}. The only other key is offset.`;
  const level = RAID_LEVELS.find((known) => String(known) === String(stated).replace(/^raid[ -]?/i, ''));
  if (level === undefined) return `${FORM}. The level is 0, 5, 6 or 10; a plain mirror is "none".`;
  if (typeof disks !== 'number' || !Number.isInteger(disks) || !hasPossibleDiskCount({ level, disks })) {
    return `${FORM}. Count all disks but spares: at least 2 for level 0, 3 for 5, 4 for 6, and pairs from 4 for 10.`;
  }
  const chunkBytes = sizeIn(chunk, 4 * KIB);
  if (!chunkBytes || chunkBytes > GIB)
    return `${FORM}. The chunk is what lies on one disk: a multiple of 4KiB, up to 1GiB.`;
  if (offset === undefined) return { level, disks, chunkBytes };
  const offsetBytes = sizeIn(offset, SECTOR_BYTES);
  if (offsetBytes === undefined) return 'Write offset as where on the array the volume starts, such as "1MiB".';
  return { level, disks, chunkBytes, offsetBytes };
}

export const raidKey = field(
  (value) => String(read(value)),
  (value): ConfiguredRaid | 'none' | undefined => {
    if (value === false || (typeof value === 'string' && value.trim().toLowerCase() === 'none')) return 'none';
    const raid = read(value);
    return typeof raid === 'string' ? undefined : raid;
  },
);
