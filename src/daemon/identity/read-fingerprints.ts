import { crc32 } from 'node:zlib';
import type { ReadableDevice } from '../../devices/revalidator.js';

/** The checksum of what one read found, or null if it failed. */
export interface ReadFingerprint {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly checksum: number | null;
}

/** A disk that failed revalidation, with the reads by which it is recognised again. */
export interface RejectedDisk {
  readonly change: string;
  /** Its fingerprints. The name is part of the stored format. */
  readonly impressions: readonly ReadFingerprint[];
}

/** Wraps a device so that each of its reads is added to `fingerprints`. */
export function fingerprinting(device: ReadableDevice, fingerprints: ReadFingerprint[]): ReadableDevice {
  return {
    sizeBytes: device.sizeBytes,
    async read(offsetBytes: number, into: Uint8Array): Promise<void> {
      let checksum: number | null = null;
      try {
        await device.read(offsetBytes, into);
        checksum = crc32(into);
      } finally {
        fingerprints.push({ offsetBytes, lengthBytes: into.length, checksum });
      }
    },
  };
}

/** Whether the same reads find the same, and fail where they failed. */
export async function matchesFingerprints(
  device: ReadableDevice,
  fingerprints: readonly ReadFingerprint[],
): Promise<boolean> {
  for (const { offsetBytes, lengthBytes, checksum } of fingerprints) {
    const data = new Uint8Array(lengthBytes);
    const found = await device.read(offsetBytes, data).then(
      () => crc32(data),
      () => null,
    );
    if (found !== checksum) return false;
  }
  return true;
}

/** If the device is the disk that was rejected, returns why it was. */
export async function whyRejected(
  rejected: RejectedDisk | undefined,
  device: ReadableDevice,
): Promise<string | undefined> {
  return rejected && (await matchesFingerprints(device, rejected.impressions)) ? rejected.change : undefined;
}
