import { crc32 } from 'node:zlib';
import type { ReadableDevice } from '../../devices/revalidator.js';

/** What one read found. Null if it failed. */
export interface ReadFingerprint {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly checksum: number | null;
}

/** A disk that was turned away, and how to know it again. */
export interface RejectedDisk {
  readonly change: string;
  readonly impressions: readonly ReadFingerprint[];
}

/** The device, adding each of its reads to `impressions`. */
export function fingerprinting(device: ReadableDevice, impressions: ReadFingerprint[]): ReadableDevice {
  return {
    sizeBytes: device.sizeBytes,
    async read(offsetBytes: number, into: Uint8Array): Promise<void> {
      let checksum: number | null = null;
      try {
        await device.read(offsetBytes, into);
        checksum = crc32(into);
      } finally {
        impressions.push({ offsetBytes, lengthBytes: into.length, checksum });
      }
    },
  };
}

/** Whether the same reads find the same, and fail where they failed. */
export async function matchesFingerprints(
  device: ReadableDevice,
  impressions: readonly ReadFingerprint[],
): Promise<boolean> {
  for (const { offsetBytes, lengthBytes, checksum } of impressions) {
    const data = new Uint8Array(lengthBytes);
    const found = await device.read(offsetBytes, data).then(
      () => crc32(data),
      () => null,
    );
    if (found !== checksum) return false;
  }
  return true;
}

/** Why the device was turned away, if it is that stranger. */
export async function whyRejected(
  stranger: RejectedDisk | undefined,
  device: ReadableDevice,
): Promise<string | undefined> {
  return stranger && (await matchesFingerprints(device, stranger.impressions)) ? stranger.change : undefined;
}
