// TQ (Li, "Second-tier Cache Management to Support DBMS Workloads") and CLIC, as in figure 3.10 of Liu's thesis.
import type { Job } from '../../src/simulator/job.js';
import { withPoolTrace } from '../../src/simulator/simulate.js';
import type { Row, Session } from '../harness/benchmark.js';
import { steadily } from './steady.js';
import { PAGE_BYTES, withTpcc } from './tpcc.js';

/** The trace DB2_C300, and the smallest of its second tiers. */
const POOL_SHARE = 1 / 2;
const CACHE_SHARE = 1 / 10;
const TRANSACTIONS_PER_WAREHOUSE = 12_000;
const POLICIES = ['lru', 'arc', 'tq', 'clic', 'dp-clic', 'hybrid', 'belady'];
const PUBLISHED = 'published: up to this times ARC';

export function writeHints({ quick, progress }: Session): Promise<Row[]> {
  const warehouses = quick ? 1 : 6;
  return withTpcc(warehouses, warehouses * TRANSACTIONS_PER_WAREHOUSE, ({ trace: references, dataBytes }) => {
    const common = { policyOnly: true, cacheBytes: dataBytes * CACHE_SHARE, blockBytes: PAGE_BYTES };
    const pooled: Job = { ...common, policy: 'lru', bufferPool: { sizeBytes: dataBytes * POOL_SHARE, policy: 'lru' } };
    return withPoolTrace(references, pooled, async (trace) => {
      const samples: Row['samples'] = {};
      const reads = await steadily(trace, { ...common, policy: 'none' }, (result) => result.reads);
      for (const policy of POLICIES) {
        progress(`TPC-C: ${policy}`);
        const misses = await steadily(trace, { ...common, policy }, (result) => result.readMisses);
        samples[policy] = [100 * (1 - misses / reads)];
      }
      const measure = `TQ and CLIC: TPC-C on ${warehouses} warehouses, with half in the pool and a tenth in the cache`;
      return [
        { measure, unit: '% of reads that hit', samples, comparisons: ['tq', 'clic'].map((of) => ({ of, to: 'arc' })) },
        { measure: 'TQ and CLIC: read hits', unit: '×', samples: { [PUBLISHED]: [2] } },
      ];
    });
  });
}
