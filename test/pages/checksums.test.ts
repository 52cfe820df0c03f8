import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { checkPage } from '../../src/pages/checksums/check.js';
import { crc32c } from '../../src/pages/checksums/crc32c.js';
import { isFault } from '../../src/pages/checksums/verdict.js';
import { postgresPage, SOURCE } from '../scan/pages.js';

// test/databases/verify.test.ts holds these checks against the servers' own pages and tools.

const SIZE = 16_384;
const INNODB = { format: 'innodb', checksum: 'crc32', tablespaceId: 7 };
const sumOf = (bytes, start, end) => crc32c(new DataView(bytes.buffer, bytes.byteOffset), start, end);

function innodbPage(kind, number, lsn = 99) {
  const page = Buffer.alloc(SIZE, `row ${lsn};`).fill(0, 0, 38);
  page.writeUInt32BE(number, 4);
  page.writeUInt32BE(lsn, 20);
  page.writeUInt16BE(number === 0 ? 8 : 17_855, 24);
  page.writeUInt32BE(7, 34);
  page.writeUInt32BE(lsn, SIZE - (kind === 'full_crc32' ? 8 : 4));
  const paired = kind === 'none' ? 0xdeadbeef : (sumOf(page, 4, 26) ^ sumOf(page, 38, SIZE - 8)) >>> 0;
  if (kind === 'full_crc32') page.writeUInt32BE(sumOf(page, 0, SIZE - 4), SIZE - 4);
  else for (const at of [0, SIZE - 8]) page.writeUInt32BE(paired, at);
  return page;
}

test("CRC-32C gives the standard's check value", () => {
  expect(sumOf(Buffer.from('123456789'), 0, 9)).toBe(0xe3069283);
});

test.each(['crc32', 'full_crc32'])('an InnoDB page with %s is told from a torn, misplaced or flipped one', (kind) => {
  const page = innodbPage(kind, 5);
  expect(checkPage(page, 5, INNODB)).toBe('good');
  expect(checkPage(page, 6, INNODB)).toBe('misplaced');
  expect(checkPage(page, 5, { ...INNODB, tablespaceId: 8 })).toBe('misplaced');
  const torn = Buffer.concat([page.subarray(0, 4096), innodbPage(kind, 5, 100).subarray(4096)]);
  expect(checkPage(torn, 5, INNODB)).toBe('torn');
  const unsummed = kind === 'crc32' ? [26, 27, 28, 29, 30, 31, 32, 33] : [];
  for (const at of [...Array(40).keys(), 9000, SIZE - 8, SIZE - 1].filter((at) => !unsummed.includes(at))) {
    for (let bit = 0; bit < 8; bit++) {
      page[at] ^= 1 << bit;
      expect(isFault(checkPage(page, 5, INNODB)), `bit ${bit} of byte ${at}`).toBe(true);
      page[at] ^= 1 << bit;
    }
  }
});

test('what cannot be checked is not called good', () => {
  expect(checkPage(innodbPage('none', 5), 5, INNODB)).toBe('checksums_off');
  expect(checkPage(postgresPage(1), 1, { ...SOURCE, checksum: 'none' })).toBe('checksums_off');
  expect(checkPage(innodbPage('crc32', 5), 5, { ...INNODB, unreadable: 'it is encrypted' })).toBe('encrypted');
  expect(checkPage(Buffer.alloc(8192), 1, SOURCE)).toBe('empty');
  expect(checkPage(postgresPage(1).fill(0, 0, 4096), 1, SOURCE)).toBe('checksum');
});

test.each([
  [14, 'compressed'],
  [15, 'encrypted'],
  [16, 'encrypted'],
  [17, 'encrypted'],
])("MySQL's page type %i is %s, unless the rest of the page is plain", (type, verdict) => {
  const page = innodbPage('crc32', 5);
  page.writeUInt16BE(type, 24);
  expect(checkPage(page, 5, INNODB)).toBe('checksum');
  page.fill('ciphertext', 38);
  for (const checksum of ['crc32', 'none']) expect(checkPage(page, 5, { ...INNODB, checksum })).toBe(verdict);
  expect(checkPage(page, 6, INNODB)).toBe('misplaced');
});

test('a first page whose damage makes its tablespace look encrypted is still bad', () => {
  const layout = { ...INNODB, unreadable: 'it is encrypted' };
  const page = innodbPage('crc32', 0);
  expect(checkPage(page, 0, layout)).toBe('encrypted');
  page[56] ^= 0x20;
  expect(checkPage(page, 0, layout)).toBe('checksum');
  expect(checkPage(innodbPage('crc32', 3), 0, layout)).toBe('checksum');
  expect(checkPage(page, 0, { ...INNODB, unreadable: 'it is encrypted by fscrypt' })).toBe('fscrypt');
});

test('random bytes of any page size are never good, and never throw', () => {
  const random = new Random(1);
  for (let round = 0; round < 200; round++) {
    const bytes = Uint8Array.from({ length: 1 + (512 << random.below(5)) }, () => random.below(256)).subarray(1);
    expect(checkPage(bytes, round, random.pick([SOURCE, INNODB]))).not.toBe('good');
  }
});
