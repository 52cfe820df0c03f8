import { once } from 'node:events';
import { chmodSync, closeSync, linkSync, lstatSync, mkdirSync, mkdtempSync, openSync, rmSync } from 'node:fs';
import { connect, type Server, type Socket } from 'node:net';
import { basename, dirname, join } from 'node:path';
import { codeOf, messageOf, UserError } from '../base/errors.js';
import { native } from '../base/system/native.js';

const CHOOSE_ANOTHER = 'Choose another path for `socket` in [nbd].';

/** Whether a process listens on the socket. In doubt, as when it is another user's, one does. */
export async function isListening(path: string): Promise<boolean> {
  const probe = connect(path);
  try {
    await once(probe, 'connect');
    return true;
  } catch (error) {
    return codeOf(error) !== 'ECONNREFUSED' && codeOf(error) !== 'ENOENT';
  } finally {
    probe.destroy();
  }
}

/** Node does not document this. It is -1 once the socket has closed. */
export function descriptorOf(socket: Socket): number {
  return (socket as Socket & { _handle?: { fd?: number } })._handle?.fd ?? -1;
}

/** Unlike TCP's, a Unix socket's buffer does not grow by itself, and the default holds less than one burst of replies. */
export function sizeSendBuffer(socket: Socket, sizeBytes: number): void {
  // The kernel doubles what it is asked for.
  native?.setSendBuffer(descriptorOf(socket), sizeBytes / 2);
}

async function removeIfStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) throw new UserError(`${path} exists and is not a socket.`, CHOOSE_ANOTHER);
  if (await isListening(path)) throw new UserError(`Another server listens on ${path}.`, `Stop it. ${CHOOSE_ANOTHER}`);
  rmSync(path, { force: true });
}

/** Made in a private folder and then linked into place, it is owner-only and accepting from its first instant. */
async function listenAndLink(server: Server, path: string): Promise<void> {
  mkdirSync(dirname(path), { recursive: true });
  const folder = mkdtempSync(join(dirname(path), '.thermocline-'));
  const descriptor = openSync(folder, 'r');
  try {
    // Through the descriptor the name is short enough for a socket address, however long the folder's is.
    const hidden = `/proc/self/fd/${descriptor}/${basename(folder)}`;
    await once(server.listen(hidden), 'listening');
    chmodSync(hidden, 0o600);
    linkSync(hidden, path);
  } finally {
    closeSync(descriptor);
    rmSync(folder, { recursive: true });
  }
}

/** Replaces a dead server's socket, and nothing else. Returns a function that removes the new one. */
export async function listenOnUnixSocket(server: Server, path: string): Promise<() => void> {
  try {
    await removeIfStale(path);
    await listenAndLink(server, path);
  } catch (error) {
    server.close();
    if (error instanceof UserError) throw error;
    throw new UserError(`Cannot listen on ${path}: ${messageOf(error)}`, CHOOSE_ANOTHER);
  }
  const { ino } = lstatSync(path);
  return () => {
    if (lstatSync(path, { throwIfNoEntry: false })?.ino === ino) rmSync(path);
  };
}
