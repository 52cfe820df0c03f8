import { IoError } from '../base/errors.js';
import { SECTOR_BYTES } from '../base/units.js';

/** The error for a request that is not whole sectors inside the device, or undefined if it is. */
export function rangeError(sizeBytes: number, offsetBytes: number, lengthBytes: number): IoError | undefined {
  const aligned = offsetBytes % SECTOR_BYTES === 0 && lengthBytes % SECTOR_BYTES === 0;
  if (aligned && offsetBytes >= 0 && lengthBytes >= 0 && offsetBytes + lengthBytes <= sizeBytes) return undefined;
  return new IoError(
    'EINVAL',
    `${lengthBytes} bytes at ${offsetBytes} are not whole sectors of a device of ${sizeBytes} bytes`,
  );
}
