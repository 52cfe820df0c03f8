import { native } from '../system/native.js';
import { MIB } from '../units.js';

const LARGE_BYTES = 32 * MIB;

/** For a large array, huge pages spare a start most of its page faults, and hits their TLB misses. */
export function onHugePages<Table extends ArrayBufferView>(table: Table): Table {
  if (table.byteLength >= LARGE_BYTES) native?.preferHugePages(table.buffer);
  return table;
}
