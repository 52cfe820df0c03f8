import { IoError } from '../base/errors.js';
import type { BlockDevice } from '../base/io/block-device.js';

/** Stands in for a cache device that is dead or missing, so that the engine treats it like one that has just died. */
export function failedDevice(sizeBytes: number, reason: string): BlockDevice {
  const fail = (): Promise<void> => Promise.reject(new IoError('EIO', reason));
  return { sizeBytes, read: fail, write: fail, writeZeroes: fail, trim: fail, flush: fail, close: async () => {} };
}
