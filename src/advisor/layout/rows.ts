import { BREAK } from './access-graph.js';
import { ALIS_CONTEXT } from './alis.js';

/** How many reads of a sequence may be missing, because the database had their pages in memory. */
const MOST_SKIPPED = 32;
/** Of the reads before it, this many must be the same for a read to be taken for a repeat. */
const LEAST_SHARED_CONTEXT = 3;
const MOST_PLACES_TRIED = 64;

/**
 * Names each read by the rows that it was for. A trace shows only pages, but `CLUSTER` moves rows, and one page holds
 * rows from all over an index. So, as in ALIS's variant with several copies of a block, a page is the same thing again
 * only where the reads around it are the same. Reads from `learntCount` on name nothing new: they repeat, or are `BREAK`.
 */
export function rowsOf(pages: readonly number[], learntCount: number): { rows: number[]; pageOfRow: number[] } {
  const pageOfRow: number[] = [];
  const latestRow = new Map<number, number>();
  const earlierRow: number[] = [];
  // For each page, the last read of it.
  const readAt: number[] = [];
  let nextRow = -1;

  const following = (page: number): number => {
    const endRow = nextRow < 0 ? 0 : Math.min(pageOfRow.length, nextRow + MOST_SKIPPED);
    for (let row = Math.max(0, nextRow); row < endRow; row++) if (pageOfRow[row] === page) return row;
    return BREAK;
  };
  const inContext = (page: number, read: number): number => {
    let row = latestRow.get(page) ?? BREAK;
    for (let tried = 0; row !== BREAK && tried < MOST_PLACES_TRIED; row = earlierRow[row], tried++) {
      // Rows that were named a moment ago share this read's context by being part of it.
      if (read < learntCount && row > pageOfRow.length - 2 * ALIS_CONTEXT) continue;
      let shared = 0;
      for (let before = Math.max(0, row - ALIS_CONTEXT); before < row; before++) {
        if (readAt[pageOfRow[before]] >= read - ALIS_CONTEXT) shared++;
      }
      if (shared >= LEAST_SHARED_CONTEXT) return row;
    }
    return BREAK;
  };

  const rows = pages.map((page, read) => {
    let row = following(page);
    if (row === BREAK) row = inContext(page, read);
    readAt[page] = read;
    if (row !== BREAK) nextRow = row + 1;
    if (row !== BREAK || read >= learntCount) return row;
    earlierRow.push(latestRow.get(page) ?? BREAK);
    latestRow.set(page, pageOfRow.length);
    return pageOfRow.push(page) - 1;
  });
  return { rows, pageOfRow };
}
