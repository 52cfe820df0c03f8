import { execFile } from 'node:child_process';
import { basename } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, UserError } from '../../base/errors.js';
import { packagePath } from '../../base/files/package-path.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { readAttribute } from '../../devices/local/sysfs.js';

export function sizeOf(device: string): number {
  return Number(readAttribute(`/sys/block/${basename(device)}/size`)) * SECTOR_BYTES;
}

/**
 * In a process of its own, because the kernel first waits for the device's requests, which the caller may serve. A
 * thread in that wait could not be killed, and would keep a killed daemon's successor from starting.
 */
export async function grow(device: string, sizeBytes: number): Promise<void> {
  if (sizeBytes <= sizeOf(device)) return;
  const args = [packagePath('dist/host/attach/grow-process.js'), device, String(sizeBytes)];
  await promisify(execFile)(process.execPath, args).catch((error) => {
    throw new UserError(
      `Cannot grow ${device}: ${(error.stderr || messageOf(error)).split('\n')[0]}`,
      'Run `thermocline attach` as root. If that fails too, detach the volume and attach it again.',
    );
  });
}
