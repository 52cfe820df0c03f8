import type { BlockDevice } from '../base/io/block-device.js';

export type ReadableDevice = Pick<BlockDevice, 'sizeBytes' | 'read'>;

/** Decides whether a device that has been disconnected is still the same disk. */
export interface Revalidator {
  /** Its connection ended, or it failed a request. */
  noteDisconnect(reason: string): void;
  /** Rejects with an `IoError` if it must not be used. All other requests wait, and `device` goes past them. */
  revalidate(device: ReadableDevice): Promise<void>;
}
