import { IoError } from '../../base/errors.js';

/** The system calls on one open file or block device. */
export interface IoQueue {
  /** Moves the whole buffer, wherever in memory it lies. */
  transfer(isWrite: boolean, offsetBytes: number, buffer: Uint8Array): Promise<void>;
  sync(): Promise<void>;
  /** These two reject with ENOTSUP where the device cannot. */
  zero(offsetBytes: number, lengthBytes: number): Promise<void>;
  discard(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Waits for what is in flight. Nothing may be asked afterwards. */
  close(): Promise<void>;
}

export function ioFailure(code: string, verb: string, path: string, offsetBytes: number, lengthBytes: number): IoError {
  const range = lengthBytes > 0 ? ` ${lengthBytes} bytes at ${offsetBytes} of` : '';
  return new IoError(code, `Cannot ${verb}${range} ${path}: ${code}`);
}
