import type { IoTarget } from './io-request.js';

/**
 * The one interface between layers: a file, an NBD client, a modelled disk and a cached volume are all this.
 *
 * Offsets and lengths are multiples of 512 and lie within `sizeBytes`. Requests may overlap in time and finish
 * in any order. A buffer belongs to the device until the promise settles. Failures reject with an `IoError`.
 */
export interface BlockDevice extends IoTarget {
  readonly sizeBytes: number;
  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Says that the range is dead. A device may ignore it. */
  trim(offsetBytes: number, lengthBytes: number): Promise<void>;
  close(): Promise<void>;
  /** A write and then a flush, for a device that can do the two faster together. Call it through `writeAndFlush`. */
  writeAndFlush?(offsetBytes: number, data: Uint8Array): Promise<void>;
}

/** Makes the data durable, along with every write that finished before this call. It fails as a flush does. */
export async function writeAndFlush(device: BlockDevice, offsetBytes: number, data: Uint8Array): Promise<void> {
  if (device.writeAndFlush) return device.writeAndFlush(offsetBytes, data);
  await device.write(offsetBytes, data);
  await device.flush();
}
