import { constants } from 'node:os';
import { IoError } from '../../base/errors.js';
import type { IoRequest } from '../../base/io/io-request.js';

/** The system calls on one open file or block device. */
export interface IoQueue {
  /** Moves the whole buffer, wherever in memory it lies. */
  transfer(isWrite: boolean, offsetBytes: number, buffer: Uint8Array): Promise<void>;
  /** The same for a read or write that is not empty, if the queue can do it without a promise. */
  submit?(request: IoRequest): void;
  sync(): Promise<void>;
  /** A write and then a sync, if the queue can do the two faster together. */
  writeAndSync?(offsetBytes: number, data: Uint8Array): Promise<void>;
  /** These two reject with ENOTSUP where the device cannot. */
  zero(offsetBytes: number, lengthBytes: number): Promise<void>;
  discard(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** Waits for what is in flight. Nothing may be asked afterwards. */
  close(): Promise<void>;
}

/** A queue for reads and one for all else, so that writes that hang, as on a frozen filesystem, hold up no read. */
export function withReadsApart(reads: IoQueue, others: IoQueue): IoQueue {
  return {
    transfer: (isWrite, offsetBytes, buffer) => (isWrite ? others : reads).transfer(isWrite, offsetBytes, buffer),
    submit:
      reads.submit && others.submit && ((request) => (request.operation === 'read' ? reads : others).submit?.(request)),
    sync: () => others.sync(),
    writeAndSync: others.writeAndSync?.bind(others),
    zero: (offsetBytes, lengthBytes) => others.zero(offsetBytes, lengthBytes),
    discard: (offsetBytes, lengthBytes) => others.discard(offsetBytes, lengthBytes),
    close: async () => void (await Promise.all([reads.close(), others.close()])),
  };
}

/** `result` is the kernel's: a negative errno. */
export function ioFailure(
  result: number,
  verb: string,
  path: string,
  offsetBytes: number,
  lengthBytes: number,
): IoError {
  // Node's own errors take their names from libuv, which lacks EDQUOT and others.
  const code = Object.entries(constants.errno).find(([, errno]) => errno === -result)?.[0] ?? 'EIO';
  const range = lengthBytes > 0 ? ` ${lengthBytes} bytes at ${offsetBytes} of` : '';
  return new IoError(code, `Cannot ${verb}${range} ${path}: ${code}`);
}
