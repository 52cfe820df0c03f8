import { writeFileSync } from 'node:fs';

/** Gives an image a DOS partition table, with one Linux partition of 32 MiB that starts at 1 MiB. */
export function partition(path) {
  const table = Buffer.alloc(512);
  table[450] = 0x83;
  table.writeUInt32LE(2048, 454);
  table.writeUInt32LE(65536, 458);
  table.writeUInt16LE(0xaa55, 510);
  writeFileSync(path, table, { flag: 'r+' });
}
