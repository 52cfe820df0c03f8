import { fdatasyncSync, readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { ioBuffers } from '../../base/memory/buffer-pool.js';

export interface IoTask {
  readonly verb: 'read' | 'write' | 'sync';
  readonly fd: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly data?: Uint8Array;
}

export interface IoResult {
  /** Negative, as the kernel gives it. */
  readonly errno?: number;
  readonly data?: Uint8Array;
}

export default function perform({ verb, fd, offsetBytes, lengthBytes, data }: IoTask): IoResult {
  const aligned = ioBuffers.take(lengthBytes);
  try {
    if (verb === 'sync') fdatasyncSync(fd);
    if (data) aligned.set(data);
    for (let doneBytes = 0; doneBytes < lengthBytes; ) {
      const rest = [fd, aligned, doneBytes, lengthBytes - doneBytes, offsetBytes + doneBytes] as const;
      const movedBytes = verb === 'read' ? readSync(...rest) : writeSync(...rest);
      if (movedBytes === 0) return { errno: -constants.errno.EIO };
      doneBytes += movedBytes;
    }
    return verb === 'read' ? { data: aligned.slice() } : {};
  } catch (error) {
    return { errno: (error as NodeJS.ErrnoException).errno ?? -constants.errno.EIO };
  } finally {
    ioBuffers.give(aligned);
  }
}
