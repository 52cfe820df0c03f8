import { formatLsn, freeBytesOf, lsnOf } from '../pages/summary.js';
import type { BUILT_IN_FILTERS, Filter } from './filter.js';

/** PostgreSQL's free-space and visibility maps hold no rows, though their headers say that they have room. */
const MAP_FORK = /_(?:fsm|vm)(?:\.\d+)?$/;

export const BUILT_IN: Record<(typeof BUILT_IN_FILTERS)[number], Filter> = {
  changed({ source: { object, file, format }, number }, bytes, output): void {
    output.emit(JSON.stringify({ object, file, page: number, lsn: formatLsn(lsnOf(bytes, format), format) }));
  },
  'free-space'({ source }, bytes, output): void {
    if (MAP_FORK.test(source.file)) return;
    output.add('pages', 1);
    output.add('size_bytes', bytes.length);
    output.add('free_bytes', freeBytesOf(bytes, source.format));
  },
};
