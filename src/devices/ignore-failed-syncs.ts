import { panicIfBug } from '../base/assert.js';
import type { BlockDevice } from '../base/io/block-device.js';

/** For a volume that holds no writes of ours. Some read-only media cannot sync at all. */
export function ignoreFailedSyncs(device: BlockDevice): BlockDevice {
  return {
    sizeBytes: device.sizeBytes,
    read: (offsetBytes, into) => device.read(offsetBytes, into),
    write: (offsetBytes, data) => device.write(offsetBytes, data),
    writeZeroes: (offsetBytes, lengthBytes) => device.writeZeroes(offsetBytes, lengthBytes),
    trim: (offsetBytes, lengthBytes) => device.trim(offsetBytes, lengthBytes),
    flush: () => device.flush().catch(panicIfBug),
    close: () => device.close(),
  };
}
