import { closeSync, constants, openSync } from 'node:fs';

export const CONTROL_SOCKET = 'control.sock';

export interface SocketAddress {
  readonly path: string;
  release(): void;
}

/** A socket's path holds 107 bytes. Going through the folder's descriptor lets `state_dir` be of any length. */
export function controlAddress(stateDir: string): SocketAddress {
  const folder = openSync(stateDir, constants.O_RDONLY | constants.O_DIRECTORY);
  return { path: `/proc/self/fd/${folder}/${CONTROL_SOCKET}`, release: () => closeSync(folder) };
}
