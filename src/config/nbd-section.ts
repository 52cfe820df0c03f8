import { filePath, listenAddress, section } from './fields.js';

/** A socket address holds 108 bytes, with its closing NUL. */
const LONGEST_SOCKET_PATH_BYTES = 107;

export function nbdSection(folder: string) {
  return section({
    socket: filePath(folder)
      .refine(
        (path) => Buffer.byteLength(path) <= LONGEST_SOCKET_PATH_BYTES,
        `Linux allows ${LONGEST_SOCKET_PATH_BYTES} bytes for a socket's full path. Choose a shorter one, such as "/run/thermocline/nbd.sock".`,
      )
      .prefault('nbd.sock'),
    listen: listenAddress.optional(),
    tls: section({ certificate: filePath(folder), key: filePath(folder), ca: filePath(folder) }).optional(),
  });
}
