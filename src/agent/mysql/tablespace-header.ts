import { KIB, MIB } from '../../base/units.js';
import type { HintPages } from '../../hints/protocol.js';
import { readDirectly } from '../files.js';

const DEFAULT_PAGE_BYTES = 16 * KIB;
const PAGE_SIZES = [4, 8, 16, 32, 64].map((kib) => kib * KIB);
/** The least that direct I/O reads from any disk. */
const BLOCK_BYTES = 4 * KIB;
const OFFSETS = { checksum: 0, pageType: 24, tablespaceId: 38, flags: 54, extentDescriptors: 150 };
const FILE_HEADER_BYTES = 38;
const SPACE_HEADER_TYPE = 8;
/** MySQL's COMPRESSION option shows in no flag, only in the types of the pages after the first. */
const COMPRESSED_TYPES = [14, 16];
const NO_CHECKSUM = 0xdeadbeef;
/** Followed by the scheme, which is 0 for a table that is declared unencrypted. */
const MARIADB_ENCRYPTION_MAGIC = Buffer.from('s\x0e\x0cREt');
const TRANSACTION_SYSTEM_PAGE = 5;
const DOUBLEWRITE_MAGIC = 536_853_855;
const DOUBLEWRITE_MAGIC_FROM_PAGE_END = 190;

export type TablespaceHeader = Pick<HintPages, 'page_bytes' | 'checksum' | 'tablespace_id' | 'unreadable'>;

export function unreadableHeader(unreadable: string): TablespaceHeader {
  return { page_bytes: DEFAULT_PAGE_BYTES, checksum: 'none', unreadable };
}

/** MariaDB's full_crc32 format is marked by a bit that the older format, which MySQL has too, never sets. */
function decodeFlags(flags: number) {
  const bits = (first: number, count = 1): number => (flags >>> first) & ((1 << count) - 1);
  const isFullCrc32 = bits(4) === 1;
  const sizeShift = isFullCrc32 ? bits(0, 4) : bits(6, 4);
  return {
    isFullCrc32,
    pageBytes: sizeShift === 0 ? DEFAULT_PAGE_BYTES : 512 << sizeShift,
    isCompressed: (isFullCrc32 ? bits(5, 3) : bits(1, 4) + bits(16)) !== 0,
    isEncrypted: !isFullCrc32 && bits(13) === 1,
    isKnown: flags >>> (isFullCrc32 ? 8 : 17) === 0,
  };
}

function extentBytesOf(pageBytes: number): number {
  return Math.max(MIB, 64 * pageBytes);
}

function hasMariadbEncryption(first: Buffer, pageBytes: number): boolean {
  const pagesPerExtent = extentBytesOf(pageBytes) / pageBytes;
  const descriptorsBytes = (24 + pagesPerExtent / 4) * (pageBytes / pagesPerExtent);
  const record = first.subarray(FILE_HEADER_BYTES + OFFSETS.extentDescriptors + descriptorsBytes);
  const { length } = MARIADB_ENCRYPTION_MAGIC;
  return record.subarray(0, length).equals(MARIADB_ENCRYPTION_MAGIC) && record[length] !== 0;
}

/** What the start of a tablespace says of all its pages. */
export function readTablespaceHeader(path: string): TablespaceHeader {
  let start = readDirectly(path, 0, DEFAULT_PAGE_BYTES + BLOCK_BYTES);
  if (start.readUInt16BE(OFFSETS.pageType) !== SPACE_HEADER_TYPE) {
    return unreadableHeader('its first page is not written yet, or is damaged');
  }
  const flags = start.readUInt32BE(OFFSETS.flags);
  const { isFullCrc32, pageBytes, isCompressed, isEncrypted, isKnown } = decodeFlags(flags);
  if (!isKnown) return unreadableHeader(`its format, with the flags 0x${flags.toString(16)}, is unknown`);
  if (!PAGE_SIZES.includes(pageBytes)) return unreadableHeader(`the page size, ${pageBytes} bytes, is unknown`);
  if (pageBytes > DEFAULT_PAGE_BYTES) start = readDirectly(path, 0, pageBytes + BLOCK_BYTES);
  if (isCompressed || COMPRESSED_TYPES.includes(start.readUInt16BE(pageBytes + OFFSETS.pageType))) {
    return unreadableHeader('it is compressed');
  }
  if (isEncrypted || hasMariadbEncryption(start, pageBytes)) return unreadableHeader('it is encrypted');
  const older = start.readUInt32BE(OFFSETS.checksum) === NO_CHECKSUM ? 'none' : 'crc32';
  return {
    page_bytes: pageBytes,
    checksum: isFullCrc32 ? 'full_crc32' : older,
    tablespace_id: start.readUInt32BE(OFFSETS.tablespaceId),
  };
}

/** MariaDB, and MySQL before 8.0.20, keep the doublewrite buffer in two neighbouring extents of ibdata1. */
export function readDoublewriteArea(path: string): { startBytes: number; endBytes: number } | undefined {
  const { pageBytes } = decodeFlags(readDirectly(path, 0, BLOCK_BYTES).readUInt32BE(OFFSETS.flags));
  if (!PAGE_SIZES.includes(pageBytes)) return undefined;
  const page = readDirectly(path, TRANSACTION_SYSTEM_PAGE * pageBytes, pageBytes);
  const record = page.subarray(-DOUBLEWRITE_MAGIC_FROM_PAGE_END);
  if (record.readUInt32BE(0) !== DOUBLEWRITE_MAGIC) return undefined;
  return {
    startBytes: record.readUInt32BE(4) * pageBytes,
    endBytes: record.readUInt32BE(8) * pageBytes + extentBytesOf(pageBytes),
  };
}
