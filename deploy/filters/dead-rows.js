// Counts row versions in PostgreSQL's tables, and emits the pages where at least half are known to be dead:
// what VACUUM would free, without reading the table through the database's buffers or the cache.
//
//   thermocline filter add dead-rows dead-rows.js
//   thermocline scan dead-rows orders

const LINE_NORMAL = 1;
const LINE_DEAD = 3;
const XMAX_LOCK_ONLY = 0x80;
const XMAX_COMMITTED = 0x400;

// biome-ignore lint/correctness/noUnusedVariables: the scan calls it
function filter({ object, format, number, view }) {
  if (format !== 'postgres-heap') return;
  let rows = 0;
  let dead = 0;
  for (let at = 24, end = view.getUint16(12, true); at < end; at += 4) {
    const line = view.getUint32(at, true);
    const state = (line >>> 15) & 3;
    if (state !== LINE_NORMAL && state !== LINE_DEAD) continue;
    rows++;
    // The database marks a deletion as committed when it next reads the row.
    const flags = state === LINE_NORMAL ? view.getUint16((line & 0x7fff) + 20, true) : XMAX_COMMITTED;
    if ((flags & (XMAX_COMMITTED | XMAX_LOCK_ONLY)) === XMAX_COMMITTED) dead++;
  }
  add('rows', rows);
  add('dead_rows', dead);
  if (dead > 0 && 2 * dead >= rows) emit({ object, page: number, rows, dead });
}
