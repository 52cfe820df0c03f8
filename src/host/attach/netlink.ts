import { closeSync, readSync, writeSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { IoError } from '../../base/errors.js';
import { native, nativeProblem } from '../../base/system/native.js';
import { KIB } from '../../base/units.js';

// Generic netlink, as linux/netlink.h and linux/genetlink.h lay it out. Numbers are in the host's byte order.
const MESSAGE_HEADER_BYTES = 16;
const GENERIC_HEADER_BYTES = 4;
const REQUEST_AND_ACKNOWLEDGE = 0x1 | 0x4;
const ACKNOWLEDGEMENT = 2;
const NESTED = 0x8000;
const CONTROLLER = { family: 0x10, getFamily: 3, familyId: 1, familyName: 2 };

const bytesOf = (numbers: ArrayBufferView): Buffer => Buffer.from(numbers.buffer);
const padded = (lengthBytes: number): number => (lengthBytes + 3) & ~3;
const uint16At = (bytes: Buffer, at: number): number =>
  new Uint16Array(Uint8Array.from(bytes.subarray(at, at + 2)).buffer)[0];

/** A number takes 32 bits and a bigint 64; an array nests. */
export function attribute(type: number, value: number | bigint | string | Buffer[]): Buffer {
  let data: Buffer;
  if (typeof value === 'number') data = bytesOf(Uint32Array.of(value));
  else if (typeof value === 'bigint') data = bytesOf(BigUint64Array.of(value));
  else data = typeof value === 'string' ? Buffer.from(`${value}\0`) : Buffer.concat(value);
  const header = bytesOf(Uint16Array.of(4 + data.length, Array.isArray(value) ? type | NESTED : type));
  return Buffer.concat([header, data], 4 + padded(data.length));
}

/** Sends one request, and returns the attributes of the answer, if there is one before the acknowledgement. */
function exchange(fd: number, family: number, command: number, attributes: Buffer[]): Buffer {
  const body = Buffer.concat([Buffer.of(command, 1, 0, 0), ...attributes]);
  const length = bytesOf(Uint32Array.of(MESSAGE_HEADER_BYTES + body.length));
  const typeAndFlags = bytesOf(Uint16Array.of(family, REQUEST_AND_ACKNOWLEDGE));
  writeSync(fd, Buffer.concat([length, typeAndFlags, Buffer.alloc(8), body]));
  let answer = Buffer.alloc(0);
  for (;;) {
    const message = Buffer.alloc(16 * KIB);
    const lengthBytes = readSync(fd, message);
    if (uint16At(message, 4) === ACKNOWLEDGEMENT) {
      const [status] = new Int32Array(message.buffer, MESSAGE_HEADER_BYTES, 1);
      if (status === 0) return answer;
      throw new IoError(getSystemErrorName(status), `the kernel answered ${getSystemErrorName(status)}`);
    }
    answer = message.subarray(MESSAGE_HEADER_BYTES + GENERIC_HEADER_BYTES, lengthBytes);
  }
}

function familyIdIn(attributes: Buffer): number {
  for (let at = 0; at < attributes.length; at += padded(uint16At(attributes, at))) {
    if (uint16At(attributes, at + 2) === CONTROLLER.familyId) return uint16At(attributes, at + 4);
  }
  throw new IoError('ENOENT', 'the kernel gave no netlink family');
}

/** Runs a command of a family, or with none only checks that the family is there. Throws ENOENT if it is not. */
export function callNetlink(familyName: string, request?: { command: number; attributes: Buffer[] }): void {
  if (!native) throw new IoError('ENOSYS', `${nativeProblem}`);
  const fd = native.openGenericNetlink();
  try {
    const name = attribute(CONTROLLER.familyName, familyName);
    const family = familyIdIn(exchange(fd, CONTROLLER.family, CONTROLLER.getFamily, [name]));
    if (request) exchange(fd, family, request.command, request.attributes);
  } finally {
    closeSync(fd);
  }
}
