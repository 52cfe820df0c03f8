import type { PageSpace } from '../page-map.js';
import { checkInnodbPage, encodingOf, isFirstPageDamaged } from './innodb.js';
import { checkPostgresPage } from './postgres.js';
import { UNDER_FSCRYPT, type Uncheckable, type Verdict } from './verdict.js';

export type PageLayout = Pick<PageSpace, 'format' | 'checksum' | 'tablespaceId' | 'unreadable'>;

function isZero(page: DataView): boolean {
  for (let at = 0; at < page.byteLength; at += 4) if (page.getInt32(at) !== 0) return false;
  return true;
}

function whyUnreadable(reason: string): Uncheckable {
  if (/encrypt/i.test(reason)) return 'encrypted';
  return /compress/i.test(reason) ? 'compressed' : 'unknown_format';
}

/** Judges any bytes, in time that depends only on their length: a multiple of 512. */
export function checkPage(bytes: Uint8Array, number: number, layout: PageLayout): Verdict {
  const page = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const isInnodb = layout.format === 'innodb';
  if (isZero(page)) return 'empty';
  if (layout.unreadable === UNDER_FSCRYPT) return 'fscrypt';
  if (layout.unreadable !== undefined) {
    return isInnodb && number === 0 && isFirstPageDamaged(page) ? 'checksum' : whyUnreadable(layout.unreadable);
  }
  if (layout.checksum === 'none') return (isInnodb && encodingOf(page)) || 'checksums_off';
  return isInnodb ? checkInnodbPage(page, number, layout.tablespaceId) : checkPostgresPage(page, number);
}
