import type { Verdict } from './verdict.js';

const CHECKSUM_AT = 8;
const FNV_PRIME = 16_777_619;
/** A page is summed as 32 columns of 32-bit words, which start from these values (storage/checksum_impl.h). */
const SEEDS = Int32Array.from([
  0x5b1f36e9, 0xb8525960, 0x02ab50aa, 0x1de66d2a, 0x79ff467a, 0x9bb9f8a3, 0x217e7cd2, 0x83e13d2c, 0xf8d4474f,
  0xe39eb970, 0x42c6ae16, 0x993216fa, 0x7b093b5d, 0x98daff3c, 0xf718902a, 0x0b1c9cdb, 0xe58f764b, 0x187636bc,
  0x5d7b3bb1, 0xe73de7de, 0x92bec979, 0xcca6c0b2, 0x304a0979, 0x85aa43d4, 0x783125bb, 0x6ca8eaa2, 0xe407eac6,
  0x4b5cfc3e, 0x9fbf8c76, 0x15ca20be, 0xf2ca9fd3, 0x959bd756,
]);
const columns = new Int32Array(SEEDS.length);

function mix(sum: number, word: number): number {
  const mixed = sum ^ word;
  return Math.imul(mixed, FNV_PRIME) ^ (mixed >>> 17);
}

/** `number` counts from the start of the fork, across its segments. */
export function postgresChecksum(page: DataView, number: number): number {
  columns.set(SEEDS);
  for (let at = 0, end = page.byteLength; at < end; at += 4) {
    const column = (at >>> 2) & 31;
    // The checksum's own field counts as zero.
    columns[column] = mix(columns[column], page.getInt32(at, true) & (at === CHECKSUM_AT ? ~0xffff : -1));
  }
  let folded = number;
  for (const sum of columns) folded ^= mix(mix(sum, 0), 0);
  return ((folded >>> 0) % 65_535) + 1;
}

export function checkPostgresPage(page: DataView, number: number): Verdict {
  return page.getUint16(CHECKSUM_AT, true) === postgresChecksum(page, number) ? 'good' : 'checksum';
}
