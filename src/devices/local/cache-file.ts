import { constants } from 'node:fs';
import { type FileHandle, open, rename, rm, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf, UserError } from '../../base/errors.js';
import { native } from '../../base/system/native.js';
import { formatSize, GIB, MIB } from '../../base/units.js';
import { tryLock } from './file-lock.js';

/**
 * The first write to reserved space changes the file's metadata, which the next sync must commit. A file up to
 * this size is written out at once, which is quick and spares its flushes that.
 */
const WRITTEN_OUT_BYTES = GIB;

/**
 * Makes an owner-only file of zeroes with all its space reserved, replacing any file at `path`.
 * It appears whole and durable, or not at all.
 */
export async function createCacheFile(path: string, sizeBytes: number): Promise<void> {
  const partialPath = `${path}.partial`;
  let handle: FileHandle | undefined;
  let isOurs = false;
  try {
    handle = await open(partialPath, constants.O_CREAT | constants.O_WRONLY | constants.O_NOFOLLOW, 0o600);
    isOurs = tryLock(handle.fd);
    if (!isOurs) throw new UserError(`Another process is creating ${path}.`, 'Wait for it to finish.');
    await handle.truncate(0);
    await fill(handle, path, sizeBytes);
    await handle.sync();
    await rename(partialPath, path);
    isOurs = false;
    const folder = await open(dirname(path), 'r');
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    if (isOurs) await rm(partialPath, { force: true });
    if (error instanceof UserError) throw error;
    throw new UserError(
      `Cannot create ${path}: ${messageOf(error)}.`,
      'Check that its folder exists, may be written and has room.',
    );
  } finally {
    await handle?.close();
  }
}

async function fill(handle: FileHandle, path: string, sizeBytes: number): Promise<void> {
  const { bavail, bsize, blocks } = await statfs(dirname(path));
  // A filesystem without a limit reports no blocks at all.
  if (blocks > 0 && bavail * bsize < sizeBytes) {
    throw new UserError(
      `${path} needs ${formatSize(sizeBytes)}, and its filesystem has ${formatSize(bavail * bsize)} free.`,
      'Make room, or choose a smaller cache.',
    );
  }
  if (native?.allocate(handle.fd, sizeBytes) && sizeBytes > WRITTEN_OUT_BYTES) return;
  const zeroes = new Uint8Array(4 * MIB);
  for (let doneBytes = 0; doneBytes < sizeBytes; ) {
    const lengthBytes = Math.min(zeroes.length, sizeBytes - doneBytes);
    doneBytes += (await handle.write(zeroes, 0, lengthBytes, doneBytes)).bytesWritten;
  }
}
