import { crc32c } from './crc32c.js';
import type { Verdict } from './verdict.js';

// The header that every page has.
const NUMBER_AT = 4;
const LSN_AT = 16;
const TYPE_AT = 24;
/** These eight bytes and the tablespace's id are outside the older checksums. Encryption and compression use them. */
const SPARE_AT = 26;
const TABLESPACE_AT = 34;
const BODY_AT = 38;

const FIRST_PAGE_TYPE = 8;
const NO_CHECKSUM = 0xdeadbeef;
// The page types of each server's fil0fil.h under which the usual checksums do not hold.
const MYSQL_COMPRESSED = 14;
/** Encrypted, compressed and encrypted, and an encrypted R-tree page. */
const MYSQL_ENCRYPTED = [15, 16, 17];
/** Without and with encryption. */
const MARIADB_COMPRESSED = [34_354, 37_401];
/** With full_crc32, the type of a compressed page is this plus its length in units of 256 bytes. */
const MARIADB_COMPRESSED_MARKER = 0x8000;

/** What servers before MySQL 5.7 and MariaDB 10.0 wrote by default. A page keeps it until it is written again. */
function fold(page: DataView, start: number, end: number): number {
  let sum = 0;
  for (let at = start; at < end; at++) {
    const byte = page.getUint8(at);
    sum = (((((sum ^ byte ^ 1_653_893_711) << 8) + sum) ^ 1_463_735_687) + byte) | 0;
  }
  return sum >>> 0;
}

function pairedCrc32(page: DataView): number {
  return (crc32c(page, NUMBER_AT, SPARE_AT) ^ crc32c(page, BODY_AT, page.byteLength - 8)) >>> 0;
}

function hasFullCrc32(page: DataView, lengthBytes = page.byteLength): boolean {
  const end = lengthBytes - 4;
  return page.getUint32(end) === crc32c(page, 0, end);
}

function hasPairedSums(page: DataView): boolean {
  const trailerAt = page.byteLength - 8;
  const [head, tail] = [page.getUint32(0), page.getUint32(trailerAt)];
  if (head === tail && head === pairedCrc32(page)) return true;
  if (tail !== fold(page, 0, SPARE_AT)) return false;
  return head === (fold(page, NUMBER_AT, SPARE_AT) + fold(page, BODY_AT, trailerAt)) >>> 0;
}

/** The trailer repeats the low half of the LSN: before a full_crc32 sum, and after the others. */
function repeatsLsn(page: DataView, fromEndBytes: 4 | 8): boolean {
  return page.getUint32(LSN_AT + 4) === page.getUint32(page.byteLength - fromEndBytes);
}

/** Whether the server encrypted or compressed a page. Each test takes two fields, so that one flipped bit passes none. */
export function encodingOf(page: DataView): 'encrypted' | 'compressed' | undefined {
  const type = page.getUint16(TYPE_AT);
  // MySQL encrypts or cuts off the trailer with the rest.
  const hasTrailer = repeatsLsn(page, 4) || repeatsLsn(page, 8);
  if (type === MYSQL_COMPRESSED && !hasTrailer) return 'compressed';
  if (MYSQL_ENCRYPTED.includes(type) && !hasTrailer) return 'encrypted';
  const packedBytes = (type - MARIADB_COMPRESSED_MARKER) * 256;
  if (packedBytes > 0 && packedBytes < page.byteLength && hasFullCrc32(page, packedBytes)) return 'compressed';
  if (MARIADB_COMPRESSED.includes(type) && page.getUint32(0) === NO_CHECKSUM) return 'compressed';
  const hasKeyVersion = page.getUint32(SPARE_AT) !== 0;
  return hasKeyVersion && page.getUint32(SPARE_AT + 4) === pairedCrc32(page) ? 'encrypted' : undefined;
}

/** Takes any of the checksums, as the servers do: a tablespace may hold pages from several of their versions. */
export function checkInnodbPage(page: DataView, number: number, tablespaceId: number | undefined): Verdict {
  const isPaired = repeatsLsn(page, 4) && hasPairedSums(page);
  if (isPaired || hasFullCrc32(page)) {
    if (page.getUint32(NUMBER_AT) !== number) return 'misplaced';
    // With full_crc32, the sum is of the ciphertext, and the first field is the version of the key.
    if (!isPaired && page.getUint32(0) !== 0) return 'encrypted';
    // Old system tablespaces lack the id.
    return tablespaceId && page.getUint32(TABLESPACE_AT) !== tablespaceId ? 'misplaced' : 'good';
  }
  const encoding = encodingOf(page);
  if (encoding) return page.getUint32(NUMBER_AT) === number ? encoding : 'misplaced';
  if (!repeatsLsn(page, 4) && !repeatsLsn(page, 8)) return 'torn';
  const isUnsummed = page.getUint32(0) === NO_CHECKSUM && page.getUint32(page.byteLength - 8) === NO_CHECKSUM;
  return isUnsummed ? 'checksums_off' : 'checksum';
}

/** A tablespace's first page says how to read the others, so damage to it can pass for a format that is not known. */
export function isFirstPageDamaged(page: DataView): boolean {
  if (page.getUint32(NUMBER_AT) !== 0 || page.getUint16(TYPE_AT) !== FIRST_PAGE_TYPE) return true;
  const endsAt = (bytes: number): boolean =>
    bytes < page.byteLength && checkInnodbPage(new DataView(page.buffer, page.byteOffset, bytes), 0, 0) !== 'torn';
  // The size that it was read at is a guess.
  if ([4096, 8192].some(endsAt)) return false;
  // A ROW_FORMAT=COMPRESSED page has no trailer.
  return page.getUint32(LSN_AT + 4) !== 0 && checkInnodbPage(page, 0, undefined) === 'checksum';
}
