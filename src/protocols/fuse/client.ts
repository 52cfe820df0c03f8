import { closeSync, constants, openSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { codeOf, IoError } from '../../base/errors.js';

/** In the state folder. A holder that an earlier release started looks for the daemon there too. */
export const FUSE_SOCKET = 'fuse.sock';

export function fuseSocketPath(stateDir: string): string {
  return join(stateDir, FUSE_SOCKET);
}

export interface ServedDevice {
  readonly volume: string;
  readonly sizeBytes: number;
  /** Whether its holder is alive, without which the device cannot outlive the daemon. */
  readonly isHeld: boolean;
}

/** Asks the daemon which volumes it serves through FUSE. Undefined if none listens, and ETIMEDOUT if it hangs. */
export async function servedDevices(stateDir: string, limitMs: number): Promise<ServedDevice[] | undefined> {
  // Through the folder's descriptor the name is short enough for a socket address.
  const folder = openSync(stateDir, constants.O_RDONLY | constants.O_DIRECTORY);
  const socket = connect(`/proc/self/fd/${folder}/${FUSE_SOCKET}`);
  socket.setTimeout(limitMs, () => socket.destroy(new IoError('ETIMEDOUT', 'the daemon does not answer')));
  try {
    socket.write('?');
    const answer = Buffer.concat(await socket.toArray()).toString();
    return answer ? JSON.parse(answer) : undefined;
  } catch (error) {
    if (['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'EPIPE'].includes(codeOf(error) ?? '')) return undefined;
    throw error;
  } finally {
    socket.destroy();
    closeSync(folder);
  }
}
