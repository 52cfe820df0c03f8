import { readIndexPage } from './innodb/btree.js';
import { readPageHeader as readInnodbHeader, TRAILER_BYTES, uint16At } from './innodb/page.js';
import type { PageFormat } from './page-map.js';
import { readPageHeader as readPostgresHeader } from './postgres/page.js';

/** The end of the last log record that changed the page, or 0. */
export function lsnOf(page: Uint8Array, format: PageFormat): bigint {
  return (format === 'innodb' ? readInnodbHeader(page) : readPostgresHeader(page))?.lsn ?? 0n;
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

/** The room that a page's header says it has for more rows. One that was never used is all room. */
export function freeBytesOf(page: Uint8Array, format: PageFormat): number {
  if (format !== 'innodb') {
    const header = readPostgresHeader(page);
    return header ? header.upper - header.lower : page.length;
  }
  if (!readIndexPage(page)) return readInnodbHeader(page)?.type === 0 ? page.length : 0;
  const [directorySlots, heapTop, deletedBytes] = [38, 40, 46].map((at) => uint16At(page, at));
  return Math.max(0, page.length - TRAILER_BYTES - 2 * directorySlots - heapTop + deletedBytes);
}
