import { closeSync, openSync, readSync } from 'node:fs';
import { codeOf, UserError } from '../errors.js';
import { formatSize, MIB } from '../units.js';

function readAtMost(path: string, limitBytes: number): Buffer {
  const buffer = Buffer.allocUnsafe(limitBytes);
  const descriptor = openSync(path, 'r');
  try {
    let filled = 0;
    for (let count = -1; count !== 0 && filled < limitBytes; filled += count) {
      count = readSync(descriptor, buffer, filled, limitBytes - filled, null);
    }
    return buffer.subarray(0, filled);
  } finally {
    closeSync(descriptor);
  }
}

/** By the byte-order mark, or by where the first character has its zero byte. */
export function encodingOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] > 0 && bytes[1] === 0)) return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] > 0)) return 'utf-16be';
  return 'utf-8';
}

/** Reads a small file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends. */
export function readTextFile(path: string, limitBytes = MIB): string {
  let bytes: Buffer;
  try {
    bytes = readAtMost(path, limitBytes + 1);
  } catch (error) {
    throw new UserError(
      `Cannot read ${path} (${codeOf(error)}).`,
      'Check that it is a file, and that you may read it.',
    );
  }
  if (bytes.length > limitBytes) {
    throw new UserError(`${path} is over ${formatSize(limitBytes)}.`, 'Check that it is the file that you meant.');
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
  const unreadable = text.search(/[\0\uFFFD]/);
  if (unreadable < 0) return text;
  const line = text.slice(0, unreadable).split('\n').length;
  throw new UserError(`${path}, line ${line}: this is not UTF-8 or UTF-16 text.`, 'Save the file as UTF-8.');
}
