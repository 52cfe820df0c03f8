import { fdatasyncSync, readSync, writeSync } from 'node:fs';
import { ioBuffers } from '../../base/buffer-pool.js';
import { codeOf } from '../../base/errors.js';

export interface IoTask {
  readonly verb: 'read' | 'write' | 'sync';
  readonly fd: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly data?: Uint8Array;
}

export interface IoResult {
  readonly errorCode?: string;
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
      if (movedBytes === 0) return { errorCode: 'EIO' };
      doneBytes += movedBytes;
    }
    return verb === 'read' ? { data: aligned.slice() } : {};
  } catch (error) {
    return { errorCode: codeOf(error) ?? 'EIO' };
  } finally {
    ioBuffers.give(aligned);
  }
}
