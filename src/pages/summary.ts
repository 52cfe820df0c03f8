import type { PageFormat } from '../base/page-map.js';

const INNODB_INDEX_TYPES = [17_853, 17_854, 17_855];

/** The end of the last log record that changed the page. */
export function lsnOf(page: DataView, format: PageFormat): bigint {
  if (format === 'innodb') return page.getBigUint64(16);
  return (BigInt(page.getUint32(0, true)) << 32n) | BigInt(page.getUint32(4, true));
}

/** As the database shows it. */
export function formatLsn(lsn: bigint, format: PageFormat): string {
  return format === 'innodb'
    ? String(lsn)
    : `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}

/** Reads PostgreSQL's `16/B374D848` or InnoDB's plain number. */
export function parseLsn(text: string): bigint | undefined {
  if (/^\d{1,20}$/.test(text)) return BigInt(text);
  const halves = /^([\da-f]{1,8})\/([\da-f]{1,8})$/i.exec(text);
  return halves ? BigInt(`0x${halves[1]}${halves[2].padStart(8, '0')}`) : undefined;
}

function innodbFreeBytes(page: DataView): number {
  const type = page.getUint16(24);
  if (type === 0) return page.byteLength;
  if (!INNODB_INDEX_TYPES.includes(type)) return 0;
  const [directorySlots, heapTop, deletedBytes] = [38, 40, 46].map((at) => page.getUint16(at));
  return page.byteLength - 8 - 2 * directorySlots - heapTop + deletedBytes;
}

function postgresFreeBytes(page: DataView): number {
  const upper = page.getUint16(14, true);
  return upper === 0 ? page.byteLength : upper - page.getUint16(12, true);
}

/** The room that a page's header says it has for more rows. */
export function freeBytesOf(page: DataView, format: PageFormat): number {
  const freeBytes = format === 'innodb' ? innodbFreeBytes(page) : postgresFreeBytes(page);
  return Math.min(Math.max(freeBytes, 0), page.byteLength);
}
