import { randomBytes } from 'node:crypto';
import { open } from 'node:fs/promises';
import { MIB } from '../../src/base/units.js';
import { runTool } from '../../test/support/run.js';

export async function sparseImage(path: string, sizeBytes: number): Promise<string> {
  const file = await open(path, 'w');
  await file.truncate(sizeBytes).finally(() => file.close());
  return path;
}

/** Writes `chunk` over and over, so that reads of the range reach the disk rather than a hole. */
export async function fillImage(path: string, offsetBytes: number, lengthBytes: number, chunk: Buffer): Promise<void> {
  const file = await open(path, 'r+');
  try {
    for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += chunk.length) {
      await file.write(chunk, 0, Math.min(chunk.length, lengthBytes - doneBytes), offsetBytes + doneBytes);
    }
    await file.sync();
  } finally {
    await file.close();
  }
}

export async function randomImage(path: string, sizeBytes: number): Promise<string> {
  await fillImage(await sparseImage(path, sizeBytes), 0, sizeBytes, randomBytes(4 * MIB));
  return path;
}

/** Syncs a file, and drops it from the page cache. */
export async function uncache(path: string): Promise<void> {
  await runTool('dd', [`of=${path}`, 'oflag=nocache', 'conv=nocreat,notrunc,fdatasync', 'count=0']);
}
