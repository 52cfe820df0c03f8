import { spawnSync } from 'node:child_process';
import { UserError } from '../../base/errors.js';
import { native, nativeProblem } from '../../base/system/native.js';

const HELD_STATUS = 1;

/** Takes an exclusive lock that lasts until the file is closed or the process dies. False if another holds one. */
export function tryLock(fd: number): boolean {
  if (native) return native.flock(fd);
  // The lock belongs to the open file, which we share with the child, so it outlives the child.
  const { status } = spawnSync('flock', ['-n', '3'], { stdio: ['ignore', 'ignore', 'ignore', fd] });
  if (status === 0 || status === HELD_STATUS) return status === 0;
  throw new UserError(
    `Files cannot be locked: the flock command does not work, and ${nativeProblem}.`,
    'Install util-linux, or build the native addon.',
  );
}
