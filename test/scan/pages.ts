import { postgresChecksum } from '../../src/pages/checksums/postgres.js';

export const PAGE = 8192;
export const SOURCE = {
  object: 'shop.public.orders',
  file: '/data/base/5/16384',
  format: 'postgres-heap',
  pageBytes: PAGE,
  checksum: 'postgres',
};

/** A PostgreSQL page with 1,000 bytes free. The tests on real servers show that the checksum is theirs. */
export function postgresPage(number, lsn = 1) {
  const page = Buffer.alloc(PAGE, `row ${number} of ${lsn};`).fill(0, 0, 24);
  page.writeUInt32LE(lsn, 4);
  for (const [index, value] of [24, 1024, PAGE, PAGE + 4].entries()) page.writeUInt16LE(value, 12 + 2 * index);
  page.writeUInt16LE(postgresChecksum(new DataView(page.buffer, page.byteOffset, PAGE), number), 8);
  return page;
}

/** Page `n` has the LSN `n + 1`. */
export function postgresPages(count, first = 0) {
  return Buffer.concat(Array.from({ length: count }, (_, index) => postgresPage(first + index, first + index + 1)));
}

/** The fields of PostgreSQL 18's global/pg_control that Thermocline reads. */
export function controlFile({ hasChecksums }) {
  const control = Buffer.alloc(8192);
  control.writeUInt32LE(1800, 8);
  control.writeDoubleLE(1_234_567, 208);
  control.writeUInt32LE(PAGE, 216);
  control.writeUInt32LE(131_072, 220);
  control.writeUInt32LE(Number(hasChecksums), 252);
  return control;
}
