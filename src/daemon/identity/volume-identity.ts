import { formatSize } from '../../base/units.js';
import type { VolumeConfig } from '../../config/schema.js';
import type { ReadableDevice } from '../../devices/revalidator.js';
import { fileAttributesOf, hardwareIdOf } from './host-identity.js';
import { compareSamples, matchAnyEmptyDisk, type Sample } from './samples.js';
import { newLineage, type VolumeRecord } from './volume-records.js';

/** Makes the record of a volume as it is now. */
export async function describeVolume(
  id: number,
  volume: VolumeConfig,
  sizeBytes: number,
  lineage = newLineage(),
): Promise<VolumeRecord> {
  const inode = (await fileAttributesOf(volume.path))?.inode;
  return { id, name: volume.name, lineage, sizeBytes, hardwareId: hardwareIdOf(volume.path), inode };
}

function differ(before: string | undefined, now: string | undefined): boolean {
  return before !== undefined && now !== undefined && before !== now;
}

/** Why the device is not the volume as we left it, or undefined if nothing says so. */
export async function findChange(
  record: VolumeRecord,
  samples: readonly Sample[],
  path: string,
  device: ReadableDevice,
  onUnreadable: (offsetBytes: number) => void,
): Promise<string | undefined> {
  if (device.sizeBytes < record.sizeBytes) {
    return `it is ${formatSize(record.sizeBytes - device.sizeBytes)} smaller than it was`;
  }
  if (record.fileFault) return `its file was ${record.fileFault} while the daemon was using it`;
  const hardwareId = record.hardwareId && hardwareIdOf(path);
  if (differ(record.hardwareId, hardwareId)) return `its hardware id is ${hardwareId}, and was ${record.hardwareId}`;
  const { mismatch, unreadable } = await compareSamples(device, samples);
  for (const { offsetBytes } of unreadable) onUnreadable(offsetBytes);
  if (mismatch) return `the block at byte ${mismatch.offsetBytes} is not what Thermocline left there`;

  const file = record.inode === undefined ? undefined : await fileAttributesOf(path);
  const compared = samples.filter((sample) => !unreadable.includes(sample));
  // Content identifies a file wherever it has moved. Only an empty one needs its inode.
  if (matchAnyEmptyDisk(compared) && differ(record.inode, file?.inode)) return 'it is another file';
  // Growing a file changes its time too.
  if (device.sizeBytes === record.sizeBytes && differ(record.modifiedNs, file?.modifiedNs)) {
    return 'the file was modified after the daemon stopped';
  }
  return undefined;
}
