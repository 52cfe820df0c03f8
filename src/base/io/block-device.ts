/**
 * The one interface between layers: a file, an NBD client, a modelled disk and a cached volume are all this.
 *
 * Offsets and lengths are multiples of 512 and lie within `sizeBytes`. Requests may overlap in time and finish
 * in any order. A buffer belongs to the device until the promise settles. Failures reject with an `IoError`.
 */
export interface BlockDevice {
  readonly sizeBytes: number;
  read(offsetBytes: number, into: Uint8Array): Promise<void>;
  write(offsetBytes: number, data: Uint8Array): Promise<void>;
  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Says that the range is dead. A device may ignore it. */
  trim(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Makes durable every write that finished before this call. If it fails, any of them may be lost. */
  flush(): Promise<void>;
  close(): Promise<void>;
}
