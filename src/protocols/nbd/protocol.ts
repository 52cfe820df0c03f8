// Numbers and layouts of the NBD protocol (doc/proto.md of the NetworkBlockDevice project), for server and client.
import { MIB } from '../../base/units.js';

export const DEFAULT_PORT = 10809;
export const LARGEST_PAYLOAD_BYTES = 32 * MIB;

export const GREETING_MAGIC = Buffer.from('NBDMAGIC');
export const OPTION_MAGIC = Buffer.from('IHAVEOPT');
export const OPTION_REPLY_MAGIC = Buffer.from('0003e889045565a9', 'hex');
export const REQUEST_MAGIC = 0x25609513;
export const REPLY_MAGIC = 0x67446698;

/** Both magics, then 16 bits of handshake flags. */
export const GREETING_BYTES = 18;
/** Magic, option at 8, length at 12. */
export const OPTION_BYTES = 16;
/** Magic, option at 8, reply type at 12, length at 16. */
export const OPTION_REPLY_BYTES = 20;
/** Magic, flags at 4, command at 6, cookie at 8, offset at 16, length at 24. */
/**
 * Added to an export's name by a client that cannot be told of growth. It is given a size that any volume fits in,
 * and requests past the real end fail as ever.
 */
export const OPEN_ENDED = '/open-ended';
export const OPEN_ENDED_BYTES = 2 ** 52;

export const REQUEST_BYTES = 28;
/** Magic, error at 4, cookie at 8. */
export const REPLY_BYTES = 16;
/** What follows the answer to EXPORT_NAME unless both sides agreed on NO_ZEROES. */
export const PADDING_BYTES = 124;

export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;
export const Option = { EXPORT_NAME: 1, ABORT: 2, LIST: 3, STARTTLS: 5, INFO: 6, GO: 7 } as const;
export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3 } as const;
export const Command = { READ: 0, WRITE: 1, DISC: 2, FLUSH: 3, TRIM: 4, WRITE_ZEROES: 6 } as const;
export const CommandFlag = { FUA: 1, NO_HOLE: 2 } as const;

export const FIRST_ERROR_REPLY = 2 ** 31;
export const OptionReply = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  UNSUPPORTED: FIRST_ERROR_REPLY + 1,
  POLICY: FIRST_ERROR_REPLY + 2,
  INVALID: FIRST_ERROR_REPLY + 3,
  TLS_REQUIRED: FIRST_ERROR_REPLY + 5,
  UNKNOWN_EXPORT: FIRST_ERROR_REPLY + 6,
  TOO_BIG: FIRST_ERROR_REPLY + 9,
} as const;

export const ExportFlag = {
  HAS_FLAGS: 1 << 0,
  READ_ONLY: 1 << 1,
  FLUSH: 1 << 2,
  FUA: 1 << 3,
  TRIM: 1 << 5,
  WRITE_ZEROES: 1 << 6,
  MULTI_CONN: 1 << 8,
} as const;

export const Errno = { EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28, ESHUTDOWN: 108 } as const;

/** The other side broke a rule, so the connection cannot go on. */
export class ProtocolError extends Error {
  readonly code = 'EPROTO';
}

/** Rounds past 2^53, which is beyond the end of any device. */
export function readUint64(bytes: Buffer, at: number): number {
  return bytes.readUInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
}

export function writeUint64(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  bytes.writeUInt32BE(value >>> 0, at + 4);
}

export function uint(bits: 16 | 32 | 64, value: number): Buffer {
  const bytes = Buffer.alloc(bits / 8);
  if (bits === 64) writeUint64(bytes, 0, value);
  else bytes.writeUIntBE(value, 0, bytes.length);
  return bytes;
}

/** The parts, after their total length in 32 bits. */
export function counted(...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([uint(32, body.length), body]);
}
