import { randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { expect, test, vi } from 'vitest';

test.for(['', '1'])('is the CRC-32 of zlib at any length and alignment (THERMOCLINE_NO_ADDON=%s)', async (noAddon) => {
  vi.resetModules();
  vi.stubEnv('THERMOCLINE_NO_ADDON', noAddon);
  const { checksum } = await import('../../../src/base/io/checksum.js');
  const bytes = new Uint8Array(randomBytes(66_000));
  const lengths = [...Array(300).keys(), 4096, 8191, 65_536];
  const parts = lengths.flatMap((length) => [0, 1, 7, 16].map((start) => bytes.subarray(start, start + length)));
  expect(parts.map(checksum)).toEqual(parts.map((part) => crc32(part)));
  expect(checksum(Buffer.from('123456789'))).toBe(0xcbf43926);
});
