import { open, statfs, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { formatSize, GIB, MIB } from '../../base/units.js';
import { type OpenDevice, openDevice } from '../../devices/local/open-device.js';
import { SMALLEST_DEVICE_BYTES } from './load-generator.js';

const LARGEST_SCRATCH_BYTES = GIB;

/** A new file to write on. It loses its name at once, so that nothing is left however the command ends. */
export async function openScratchFile(path: string): Promise<OpenDevice> {
  const handle = await open(path, 'wx', 0o600).catch((error: unknown) => {
    throw codeOf(error) === 'EEXIST'
      ? new UserError(`${path} exists, and is left alone.`, 'Give --scratch the name of a new file on the device.')
      : new UserError(
          `Cannot create ${path}: ${messageOf(error)}.`,
          'Choose a folder on the device that you may write.',
        );
  });
  try {
    const { bavail, bsize, blocks } = await statfs(dirname(path));
    // Half of the room stays free for whatever else lives there. A filesystem without a limit reports no blocks.
    const roomBytes = blocks === 0 ? Infinity : Math.floor((bavail * bsize) / 2 / MIB) * MIB;
    if (roomBytes < SMALLEST_DEVICE_BYTES) {
      const problem = `The filesystem of ${path} has under ${formatSize(2 * SMALLEST_DEVICE_BYTES)} free.`;
      throw new UserError(problem, 'Make room, or leave out --scratch to measure reads only.');
    }
    await handle.truncate(Math.min(LARGEST_SCRATCH_BYTES, roomBytes));
    return await openDevice(path, { role: 'cache' });
  } finally {
    await handle.close();
    await unlink(path);
  }
}
