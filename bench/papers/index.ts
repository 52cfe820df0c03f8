import { type Benchmark, type Row, type Session, within } from '../harness/benchmark.js';
import { atropos } from './atropos.js';
import { gd2lAndCac } from './gd2l-cac.js';
import { lachesis } from './lachesis.js';
import { multiMapPaper } from './multimap.js';
import { reordering } from './reordering.js';
import { treePlacement } from './tree-placement.js';
import { writeHints } from './write-hints.js';

/** One for each paper. A contender whose name starts with "published" is the paper's own figure. */
const PAPERS: ((session: Session) => Promise<Row[]>)[] = [
  gd2lAndCac,
  writeHints,
  lachesis,
  reordering,
  atropos,
  multiMapPaper,
  treePlacement,
];

export const papers: Benchmark = {
  name: 'papers',
  summary: "each paper's result in its own setting, beside the published one",
  needs: [],
  rounds: 1,
  // The work is fixed, not the time.
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const rows: Row[] = [];
    for (const paper of PAPERS) rows.push(...(await within(session, paper)));
    return rows;
  },
};
