import { POSTGRES_NEEDS } from '../../test/support/postgres.js';
import { needs } from '../../test/support/tools.js';
import { type Benchmark, type Row, type Session, within } from '../harness/benchmark.js';
import { atropos } from './atropos.js';
import { gd2lAndCac } from './gd2l-cac.js';
import { hStorage } from './hstorage.js';
import { lachesis } from './lachesis.js';
import { multiMapPaper } from './multimap.js';
import { reordering } from './reordering.js';
import { tac } from './tac.js';
import { loadTpch } from './tpch.js';
import { treePlacement } from './tree-placement.js';
import { writeHints } from './write-hints.js';

/** The two papers that need traces of a real server share its data. */
async function onTpch(session: Session): Promise<Row[]> {
  const reasons: string[] = [];
  needs({ skip: (reason: string) => reasons.push(reason) }, ...POSTGRES_NEEDS, 'strace', 'root');
  if (reasons.length > 0) {
    session.progress(`TAC and hStorage-DB are skipped, as tracing TPC-H ${reasons[0]}`);
    return [];
  }
  const tpch = await loadTpch(session);
  return [...(await hStorage(session, tpch)), ...(await tac(session, tpch))];
}

/** One for each paper. A contender whose name starts with "published" is the paper's own figure. */
const PAPERS: ((session: Session) => Promise<Row[]>)[] = [
  gd2lAndCac,
  writeHints,
  onTpch,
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
