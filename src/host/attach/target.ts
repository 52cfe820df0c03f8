import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { createServer } from 'node:net';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { ATTACHMENT_PREFIX } from '../../config/device-tags.js';
import type { Config } from '../../config/schema.js';

export interface Target {
  readonly stateDir: string;
  readonly socketPath: string;
  readonly volume: string;
}

export function targetOf(config: Config, volume: string): Target {
  return { stateDir: config.stateDir, socketPath: config.nbd.socket, volume };
}

/**
 * The kernel keeps this label with the device, so our devices are found by asking it, and no record can go stale.
 * It comes from the state folder's inode, because containers that share a kernel may use the same path.
 */
export function labelOf({ stateDir, volume }: Target): string {
  try {
    const { dev, ino } = statSync(stateDir, { bigint: true });
    return `${ATTACHMENT_PREFIX}${createHash('sha256').update(`${dev}/${ino}/${volume}`).digest('hex').slice(0, 16)}`;
  } catch (error) {
    throw new UserError(
      `Cannot read the state folder: ${messageOf(error)}`,
      'Check `state_dir`. For a new cache, run `thermocline init`.',
    );
  }
}

export function requireRoot(): void {
  if (process.geteuid?.() !== 0) throw new UserError('Attaching and detaching need root.', 'Run this with sudo.');
}

/** Runs `job` as root and alone: two at once could mount one filesystem twice. */
export async function changeAttachment<T>(target: Target, job: () => Promise<T>): Promise<T> {
  requireRoot();
  // An abstract socket is a lock that leaves no file and ends with its process.
  const lock = createServer((socket) => socket.destroy());
  await once(lock.listen(`\0${labelOf(target)}`), 'listening').catch((error) => {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    throw new UserError(`Another attach or detach of "${target.volume}" is running.`, 'Wait for it to end.');
  });
  try {
    return await job();
  } finally {
    lock.close();
  }
}
