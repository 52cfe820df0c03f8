import { IoError } from '../../base/errors.js';
import { KIB, SECTOR_BYTES } from '../../base/units.js';
import type { ReadableDevice } from '../../devices/revalidator.js';
import type { VolumeRecord } from '../identity/volume-records.js';

/** Linux attaches no disk with larger sectors. */
export const LARGE_SECTOR_BYTES = 4 * KIB;

const GPT_SIGNATURE = 'EFI PART';
const MBR = { entriesAt: [446, 462, 478, 494], signatureAt: 510, signature: 0xaa55, protectiveType: 0xee };
const EXT = { magicAt: 1080, magic: 0xef53, logBlockKibAt: 1048 };
const XFS = { magic: 'XFSB', sectorBytesAt: 102 };

/** A record without the size is from a version that gave every volume 512-byte sectors. */
export function recordedSectorBytes(record: Pick<VolumeRecord, 'sectorBytes'>): number {
  return record.sectorBytes ?? SECTOR_BYTES;
}

function hasText(head: Buffer, at: number, text: string): boolean {
  return head.toString('latin1', at, at + text.length) === text;
}

/** A DOS partition table does not say what it counts in, but counted in large sectors this one would overrun the disk. */
function hasSmallDosPartitions(head: Buffer, sizeBytes: number): boolean {
  const isTable =
    head.readUInt16LE(MBR.signatureAt) === MBR.signature && MBR.entriesAt.every((at) => !(head[at] & 0x7f));
  const overruns = (at: number): boolean =>
    (head.readUInt32LE(at + 8) + head.readUInt32LE(at + 12)) * LARGE_SECTOR_BYTES > sizeBytes;
  return isTable && MBR.entriesAt.some((at) => head[at + 4] !== MBR.protectiveType && overruns(at));
}

function needsSmallSectors(head: Buffer, sizeBytes: number): boolean {
  return (
    hasText(head, SECTOR_BYTES, GPT_SIGNATURE) ||
    hasSmallDosPartitions(head, sizeBytes) ||
    (head.readUInt16LE(EXT.magicAt) === EXT.magic && head.readUInt32LE(EXT.logBlockKibAt) < 2) ||
    (hasText(head, 0, XFS.magic) && head.readUInt16BE(XFS.sectorBytesAt) < LARGE_SECTOR_BYTES)
  );
}

/**
 * The sector size to show for a disk that is new or has changed: its own, unless its content was laid out for
 * another size. `earlier` is the record of whatever had its name before.
 */
export async function chooseSectorBytes(
  device: ReadableDevice,
  ownBytes: number,
  earlier: VolumeRecord | undefined,
): Promise<number> {
  const earlierBytes = earlier ? recordedSectorBytes(earlier) : ownBytes;
  if (ownBytes === SECTOR_BYTES && earlierBytes === SECTOR_BYTES) return SECTOR_BYTES;
  const head = Buffer.alloc(2 * LARGE_SECTOR_BYTES);
  try {
    await device.read(0, head);
  } catch (error) {
    // A bad sector here has been logged by the identity check, and tells nothing of the layout.
    if (!(error instanceof IoError)) throw error;
    return earlierBytes;
  }
  if (hasText(head, LARGE_SECTOR_BYTES, GPT_SIGNATURE)) return LARGE_SECTOR_BYTES;
  if (needsSmallSectors(head, device.sizeBytes)) return SECTOR_BYTES;
  return head.every((byte) => byte === 0) ? ownBytes : earlierBytes;
}
