import { existsSync } from 'node:fs';
import type { Cleanup } from '../../base/async/cleanup.js';
import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { formattedBytes } from '../../config/geometry.js';
import type { IoPath } from '../../devices/io-path.js';
import { openDevice } from '../../devices/local/open-device.js';
import { RevalidatingDevice } from '../../devices/revalidating-device.js';
import type { ReadableDevice, Revalidator } from '../../devices/revalidator.js';
import { type Header, readHeader } from './header.js';

export type FoundCache =
  | { readonly device: BlockDevice; readonly ioPath: IoPath; readonly header: Header }
  /** `readable`: something is there and works, so the path may simply be wrong. */
  | { readonly failure: string; readonly readable: boolean };

function requireSameHeader({ cacheId }: Header): Revalidator {
  return {
    noteDisconnect(): void {},
    async revalidate(device: ReadableDevice): Promise<void> {
      if ((await readHeader(device))?.cacheId === cacheId) return;
      throw new IoError('EIO', 'after an error it came back wiped, or as another device');
    },
  };
}

/** Opens the cache device if it is there, works and carries a header. Throws only if it is in use or forbidden. */
export async function findCacheDevice(path: string, access: 'use' | 'look', cleanup: Cleanup): Promise<FoundCache> {
  const failed = (reason: string, readable: boolean): FoundCache => ({
    failure: `The cache device ${path} ${reason}.`,
    readable,
  });
  if (!existsSync(path)) return failed('is missing', false);
  try {
    const options = { readOnly: access === 'look', exclusive: access === 'use', role: 'cache' } as const;
    const device = cleanup.closing(await openDevice(path, options));
    if (device.sizeBytes === 0) return failed('has a size of 0', false);
    const header = await readHeader(device);
    if (!header) return failed('has no Thermocline header: it was wiped, or is another device', true);
    if (device.sizeBytes < formattedBytes(header.geometry))
      return failed('is smaller than when it was formatted', true);
    return { device: new RevalidatingDevice(device, requireSameHeader(header), true), ioPath: device.info, header };
  } catch (error) {
    if (!(error instanceof IoError)) throw error;
    return failed(`cannot be read: ${error.message}`, false);
  }
}
