import { crc32 } from 'node:zlib';
import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { KIB, MIB, SECTOR_BYTES } from '../../base/units.js';
import type { ReadableDevice } from '../../devices/revalidator.js';

export const SAMPLE_BYTES = 4 * KIB;
export const ZERO_SECTOR_CHECKSUM = crc32(new Uint8Array(SECTOR_BYTES));

/** What a block of a volume may hold if only we have written to it. */
export interface Sample {
  readonly offsetBytes: number;
  /** Each sector's possible checksums: several while a write may or may not have landed. Null allows any. */
  readonly sectors: readonly (readonly number[] | null)[];
}

/**
 * Where mounting leaves a mark (ext4 and XFS at 0, Btrfs at 64 KiB, a first partition or logical volume at 1 MiB),
 * then the middle and the end. They are few because each costs a seek at every start.
 */
function sampleOffsets(sizeBytes: number): number[] {
  const blocks = Math.floor(sizeBytes / SAMPLE_BYTES);
  const offsets = [0, 64 * KIB, MIB, Math.floor(blocks / 2) * SAMPLE_BYTES, (blocks - 1) * SAMPLE_BYTES];
  return [...new Set(offsets)].filter((at) => at >= 0 && at + SAMPLE_BYTES <= sizeBytes).sort((a, b) => a - b);
}

/** A mount may change one of the first samples and nothing else that is compared, so a change there is never rot. */
export function isClearOfMountMarks({ offsetBytes }: Sample): boolean {
  return offsetBytes > MIB;
}

async function readChecksums(device: ReadableDevice, offsetBytes: number): Promise<number[]> {
  const block = new Uint8Array(SAMPLE_BYTES);
  await device.read(offsetBytes, block);
  return Array.from({ length: SAMPLE_BYTES / SECTOR_BYTES }, (_, sector) =>
    crc32(block.subarray(sector * SECTOR_BYTES, (sector + 1) * SECTOR_BYTES)),
  );
}

/** Undefined for a block with a bad sector. Rejects if no block can be read. */
async function readBlocks(device: ReadableDevice, offsets: readonly number[]): Promise<(number[] | undefined)[]> {
  const results = await Promise.allSettled(offsets.map((offsetBytes) => readChecksums(device, offsetBytes)));
  const isDead = results.every(({ status }) => status === 'rejected');
  return results.map((result) => {
    if (result.status === 'fulfilled') return result.value;
    if (isDead || !(result.reason instanceof IoError)) throw result.reason;
    return undefined;
  });
}

/** Tells a volume with bad sectors from a dead one, for which it rejects. */
export async function requireReadable(device: ReadableDevice): Promise<void> {
  await readBlocks(device, sampleOffsets(device.sizeBytes));
}

/** Flushes first, so that a power cut cannot take back what was seen. An unreadable block may hold anything. */
export async function takeSamples(device: BlockDevice): Promise<Sample[]> {
  await device.flush();
  const offsets = sampleOffsets(device.sizeBytes);
  return (await readBlocks(device, offsets)).map((checksums, index) => ({
    offsetBytes: offsets[index],
    sectors: checksums?.map((checksum) => [checksum]) ?? Array(SAMPLE_BYTES / SECTOR_BYTES).fill(null),
  }));
}

/** The first sample that the device does not match, and those that are no evidence either way. */
export async function compareSamples(
  device: ReadableDevice,
  samples: readonly Sample[],
): Promise<{ mismatch?: Sample; unreadable: Sample[] }> {
  const offsets = samples.map(({ offsetBytes }) => offsetBytes);
  const found = await readBlocks(device, offsets);
  return {
    mismatch: samples.find(({ sectors }, index) =>
      found[index]?.some((checksum, sector) => sectors[sector]?.includes(checksum) === false),
    ),
    unreadable: samples.filter((_, index) => !found[index]),
  };
}

/** Whether any empty disk would match. */
export function matchAnyEmptyDisk(samples: readonly Sample[]): boolean {
  return samples.every(({ sectors }) => sectors.every((allowed) => allowed?.includes(ZERO_SECTOR_CHECKSUM) ?? true));
}
