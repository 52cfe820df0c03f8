import { constants as files } from 'node:fs';
import { constants } from 'node:os';
import { KIB } from '../../base/units.js';
import { FILE_BYTES, In, LARGEST_TRANSFER_BYTES, LITTLE_ENDIAN, Opcode, readUint64 } from './protocol.js';
import { TABLE_ROWS } from './request-table.js';

// The filesystem is a folder with one file in it, and both answer to any name. So it has no state for a new daemon
// to recover, and `attach` can choose the path that the kernel shows for the loop device.
const Node = { ROOT: 1, FOLDER: 2, FILE: 3 } as const;

const MAJOR_VERSION = 7;
const MINOR_VERSION = 38;
/** Linux 4.20, since when the kernel tells whether it still waits for a request. */
const OLDEST_MINOR_VERSION = 28;
const InitFlag = { ASYNC_READ: 1 << 0, BIG_WRITES: 1 << 5, ASYNC_DIO: 1 << 15, MAX_PAGES: 1 << 22 } as const;
const OpenFlag = { DIRECT_IO: 1 << 0, NO_FLUSH: 1 << 5, PARALLEL_DIRECT_WRITES: 1 << 6 } as const;
/** More than a transfer's length in pages, because a loop device's buffers can be smaller than a page. */
const MOST_PAGES = 64;
/** The loop device takes this as the unit of discards. */
const BLOCK_BYTES = 4 * KIB;
const VALID_SECONDS = 2n ** 31n;
const ATTRIBUTES_BYTES = 88;

/** A number takes 32 bits and a bigint 64. Bytes are copied, and the rest of `lengthBytes` is zeroes. */
function struct(lengthBytes: number, fields: Record<number, number | bigint | ArrayBufferView>): Uint8Array {
  const bytes = new Uint8Array(lengthBytes);
  const view = new DataView(bytes.buffer);
  for (const [at, value] of Object.entries(fields)) {
    if (typeof value === 'number') view.setUint32(Number(at), value, LITTLE_ENDIAN);
    else if (typeof value === 'bigint') view.setBigUint64(Number(at), value, LITTLE_ENDIAN);
    else bytes.set(new Uint8Array(value.buffer), Number(at));
  }
  return bytes;
}

/** `struct fuse_attr`: the inode, size, mode, link count and block size. */
function attributesOf(node: number): Uint8Array {
  const [sizeBytes, mode] = node === Node.FILE ? [FILE_BYTES, files.S_IFREG | 0o600] : [0, files.S_IFDIR | 0o700];
  return struct(ATTRIBUTES_BYTES, { 0: BigInt(node), 8: BigInt(sizeBytes), 60: mode, 64: 1, 80: BLOCK_BYTES });
}

/** `struct fuse_init_out`. The kernel asks once for a connection, so no later daemon can change these. */
function initReply(request: DataView): Uint8Array | number {
  if (request.getUint32(In.BODY + 4, LITTLE_ENDIAN) < OLDEST_MINOR_VERSION) return constants.errno.EPROTO;
  const wanted = InitFlag.ASYNC_READ | InitFlag.BIG_WRITES | InitFlag.ASYNC_DIO | InitFlag.MAX_PAGES;
  const [maxBackground, congestionThreshold] = [TABLE_ROWS, TABLE_ROWS];
  return struct(64, {
    0: MAJOR_VERSION,
    4: MINOR_VERSION,
    12: wanted & request.getUint32(In.BODY + 12, LITTLE_ENDIAN),
    16: Uint16Array.of(maxBackground, congestionThreshold),
    20: LARGEST_TRANSFER_BYTES,
    28: Uint16Array.of(MOST_PAGES),
  });
}

/** Answers a request that does not touch the volume, with the body of its reply or with an errno. */
export function answerMetadata(request: DataView): Uint8Array | number {
  const node = readUint64(request, In.NODE);
  switch (request.getUint32(In.OPCODE, LITTLE_ENDIAN)) {
    case Opcode.INIT:
      return initReply(request);
    case Opcode.LOOKUP: {
      const found = node === Node.ROOT ? Node.FOLDER : Node.FILE;
      const entry = { 0: BigInt(found), 16: VALID_SECONDS, 24: VALID_SECONDS, 40: attributesOf(found) };
      return struct(40 + ATTRIBUTES_BYTES, entry);
    }
    case Opcode.GETATTR:
      return struct(16 + ATTRIBUTES_BYTES, { 0: VALID_SECONDS, 16: attributesOf(node) });
    case Opcode.OPEN:
      return struct(16, { 8: OpenFlag.DIRECT_IO | OpenFlag.NO_FLUSH | OpenFlag.PARALLEL_DIRECT_WRITES });
    case Opcode.STATFS:
      return struct(80, { 40: BLOCK_BYTES, 44: 255, 48: BLOCK_BYTES });
    case Opcode.RELEASE:
      return 0;
    default:
      return constants.errno.ENOSYS;
  }
}
