import { crc32 } from 'node:zlib';
import { native } from '../system/native.js';

/** zlib's CRC-32, from the addon where the processor has instructions for it. */
export const checksum: (bytes: Uint8Array) => number = native?.hasCrcInstructions()
  ? native.crc32
  : (bytes) => crc32(bytes);
