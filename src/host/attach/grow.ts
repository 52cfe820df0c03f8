import { once } from 'node:events';
import { basename } from 'node:path';
import { Worker } from 'node:worker_threads';
import { messageOf, UserError } from '../../base/errors.js';
import { packagePath } from '../../base/files/package-path.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { readAttribute } from '../../devices/local/sysfs.js';

export interface Growth {
  readonly device: string;
  readonly sizeBytes: number;
}

export function sizeOf(device: string): number {
  return Number(readAttribute(`/sys/block/${basename(device)}/size`)) * SECTOR_BYTES;
}

/** On a thread of its own, because the kernel first waits for the device's requests, which this process may serve. */
export async function grow(device: string, sizeBytes: number): Promise<void> {
  if (sizeBytes <= sizeOf(device)) return;
  const workerData: Growth = { device, sizeBytes };
  // Node would warn when the thread closes the socket that the addon opened.
  const worker = new Worker(packagePath('dist/host/attach/grow-thread.js'), { workerData, trackUnmanagedFds: false });
  await once(worker, 'exit').catch((error) => {
    throw new UserError(
      `Cannot grow ${device}: ${messageOf(error).split('\n')[0]}`,
      'Run `thermocline attach` as root. If that fails too, detach the volume and attach it again.',
    );
  });
}
