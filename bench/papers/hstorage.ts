// Luo and others, "hStorage-DB", table 9: TPC-H's throughput test, with three query streams and one of updates.
import { Random } from '../../src/base/random.js';
import { simulate } from '../../src/simulator/simulate.js';
import type { TraceRequest } from '../../src/trace/request.js';
import type { Row, Session } from '../harness/benchmark.js';
import { PAGE_BYTES, pageTrace, withRequests } from './page-trace.js';
import { insertOrders, type Tpch } from './tpch.js';
import { tpchQuery } from './tpch-queries.js';

const QUERY_STREAMS = 3;
const POOL_SHARE = 2 / 16;
const CACHE_SHARE = 4 / 16;
const REFRESHED_SHARE = 0.001;
/** In queries an hour. */
const PUBLISHED = { 'published priority': [43], 'published lru': [28], 'published none': [13] };

function queryStream(random: Random): string[] {
  const numbers = Array.from({ length: 22 }, (_, index) => index + 1);
  return [...numbers].map(() => tpchQuery(numbers.splice(random.below(numbers.length), 1)[0], random));
}

function updateStream({ orders, parts }: Tpch): string[] {
  const count = Math.ceil(orders * REFRESHED_SHARE);
  return Array.from({ length: QUERY_STREAMS }, (_, pair) => {
    const old = `BETWEEN ${4 * pair * count} AND ${4 * (pair + 1) * count - 1}`;
    return [
      insertOrders(pair * count, count, parts, 8),
      `DELETE FROM lineitem WHERE l_orderkey ${old} AND l_orderkey % 32 < 8`,
      `DELETE FROM orders WHERE o_orderkey ${old} AND o_orderkey % 32 < 8`,
    ];
  }).flat();
}

export async function hStorage(session: Session, tpch: Tpch): Promise<Row[]> {
  session.progress("tracing TPC-H's throughput test");
  const random = new Random(1);
  const streams = [...Array.from({ length: QUERY_STREAMS }, () => queryStream(random)), updateStream(tpch)];
  const requests = await tpch.withServer(POOL_SHARE, (server) => pageTrace(session, server, streams));
  const perHour = (trace: TraceRequest[], policy: string, policyOnly = true): Promise<number[]> =>
    withRequests(trace, async (spooled) => {
      const job = { policy, policyOnly, cacheBytes: tpch.dataBytes * CACHE_SHARE, blockBytes: PAGE_BYTES };
      const { hddSeconds, ssdSeconds } = await simulate(spooled, job);
      return [(22 * QUERY_STREAMS * 3600) / (hddSeconds + ssdSeconds)];
    });
  // The paper's LRU is told nothing, not even that a temporary file is dead.
  const untrimmed = requests.filter(({ operation }) => operation !== 'trim');
  const samples = {
    priority: await perHour(requests, 'priority'),
    lru: await perHour(untrimmed, 'lru'),
    none: await perHour(untrimmed, 'none'),
    'lru with trims': await perHour(requests, 'lru'),
    'hybrid, with the engine': await perHour(requests, 'hybrid', false),
    ...PUBLISHED,
  };
  const comparisons = ['', 'published '].map((whose) => ({ of: `${whose}priority`, to: `${whose}lru` }));
  const measure = 'hStorage-DB: concurrent TPC-H at a hundredth of the scale, an eighth in the pool, a quarter cached';
  return [{ measure, unit: 'queries in an hour of modelled I/O', samples, comparisons }];
}
