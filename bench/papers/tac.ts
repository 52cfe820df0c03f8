// Canim and others, "SSD Bufferpool Extensions for Database Systems", figures 3 and 4.
import { Random } from '../../src/base/random.js';
import type { PolicyContext } from '../../src/policies/policy.js';
import { Tac } from '../../src/policies/tac.js';
import { Run } from '../../src/simulator/run.js';
import { runPolicyOnly, simulate } from '../../src/simulator/simulate.js';
import type { Row, Session } from '../harness/benchmark.js';
import { PAGE_BYTES, pageTrace, withRequests } from './page-trace.js';
import type { Tpch } from './tpch.js';
import { during, tpchQuery } from './tpch-queries.js';

const POOL_SHARE = 0.01;
const CACHE_SHARE = 0.02;
const POLICIES = ['tac', 'lru', 'arc', 'hybrid', 'belady'];
/** In the paper a region is a 625th of the cache. At this scale 32 pages are a twelfth of it, and one page is nearest. */
const SCALED = 'tac, regions to scale';
/** The one range that the paper shows has this share of the keys. */
const RANGE_SHARE = 1 / 6000;
/** The last in which every day has its full share of shipments. */
const LAST_MONTH = 78;

/** Queries 2, 5, 9, 11 and 17, each held to a short range of keys. */
function shortQueries({ parts, orders }: Tpch): string[] {
  const random = new Random(1);
  const keys: [number, string, number][] = [
    [2, 'p_partkey', parts],
    [5, 'o_orderkey', 4 * orders],
    [9, 'o_orderkey', 4 * orders],
    [11, 'ps_partkey', parts],
    [17, 'p_partkey', parts],
  ];
  return Array.from({ length: 500 }, () => {
    const [number, column, most] = random.pick(keys);
    const first = random.below(most);
    return tpchQuery(number, random, {
      filter: `${column} BETWEEN ${first} AND ${first + Math.floor(most * RANGE_SHARE)}`,
    });
  });
}

/** Queries 1, 6, 14 and 15, each on one month, of which the latest are likeliest. The paper gives no exponent. */
function skewedQueries(exponent: number): string[] {
  const random = new Random(1);
  const weights = Array.from({ length: LAST_MONTH + 1 }, (_, age) => (age + 1) ** -exponent);
  const total = weights.reduce((sum, weight) => sum + weight);
  return Array.from({ length: 100 }, () => {
    let age = 0;
    for (let left = random.next() * total - weights[0]; left > 0 && age < LAST_MONTH; left -= weights[age]) age++;
    return tpchQuery(random.pick([1, 6, 14, 15]), random, { shipped: during('l_shipdate', LAST_MONTH - age, 1) });
  });
}

async function compare(session: Session, tpch: Tpch, title: string, queries: string[]): Promise<Row> {
  session.progress(`tracing TPC-H: ${title}`);
  const requests = await tpch.withServer(POOL_SHARE, (server) => pageTrace(session, server, [queries]));
  // The paper kept temporary tables on another disk.
  const stored = requests.filter(({ hint }) => hint.kind !== 'temporary');
  const samples: Row['samples'] = {};
  await withRequests(stored, async (trace) => {
    const job = { policy: 'tac', policyOnly: true, cacheBytes: tpch.dataBytes * CACHE_SHARE, blockBytes: PAGE_BYTES };
    const scaled = Object.assign(new Run(trace, job), {
      createPolicy: (context: PolicyContext) => new Tac(context, 1),
    });
    runPolicyOnly(scaled);
    samples[SCALED] = [scaled.usage.result.hddSeconds + scaled.usage.result.ssdSeconds];
    for (const policy of POLICIES) {
      const { hddSeconds, ssdSeconds } = await simulate(trace, { ...job, policy });
      samples[policy] = [hddSeconds + ssdSeconds];
    }
  });
  const comparisons = ['lru', 'arc', 'belady'].map((to) => ({ of: SCALED, to }));
  return { measure: `TAC: ${title}, a fiftieth cached`, unit: 'modelled seconds of I/O', samples, comparisons };
}

/** Leaves `lineitem` in the order of its dates. */
export async function tac(session: Session, tpch: Tpch): Promise<Row[]> {
  const rows = [await compare(session, tpch, 'short TPC-H queries', shortQueries(tpch))];
  await tpch.withServer(1 / 8, async (server) => {
    await server.query('CREATE INDEX shipped ON lineitem (l_shipdate); CLUSTER lineitem USING shipped');
    await server.query('VACUUM (FREEZE, ANALYZE)');
  });
  for (const exponent of [1, 2]) {
    rows.push(await compare(session, tpch, `TPC-H on Zipf(${exponent}) months`, skewedQueries(exponent)));
  }
  const samples = { 'published tac / lru': [1 / 3], 'published tac / arc': [1 / 2], 'published tac / belady': [1] };
  return [...rows, { measure: 'TAC: time on the short queries, roughly', unit: '×', samples }];
}
