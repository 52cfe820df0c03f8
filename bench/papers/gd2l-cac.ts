// Liu, "Optimizing Hierarchical Storage Management for Database System", figure 6.12.
import { GIB } from '../../src/base/units.js';
import { type DeviceProfile, PROFILE_VERSION } from '../../src/devices/model/profile.js';
import type { Job } from '../../src/simulator/job.js';
import type { Row, Session } from '../harness/benchmark.js';
import { steadily, WARMING_SHARE } from './steady.js';
import { PAGE_BYTES, type Tpcc, withTpcc } from './tpcc.js';

const DATA_GB = 30;
const SSD_GB = 10;
/** About what the thesis's hours of running come to. */
const TRANSACTIONS_PER_WAREHOUSE = 3000;
const BASELINE = 'lru + cc';
const PAIRS = [BASELINE, 'gd2l + cc', 'gd2l + cac'];
const FIGURE = [
  { poolGb: 1, publishedMs: [99.7, 65.2, 48.4] },
  { poolGb: 4, publishedMs: [58.4, 42.1, 29.3] },
];
/** What it would gain if the pool held no page that the SSD holds, which is what GD2L is for. */
const EXCLUSIVE = 'lru + cc, SSD larger by the pool';

/** Every page costs the same, as in the thesis's calibration (section 6.5.2). */
function flatProfile(name: string, readMs: number, writeMs: number): DeviceProfile {
  const reads = { random_read_ms: readMs, sequential_read_ms: readMs };
  const writes = { random_write_ms: writeMs, sequential_write_ms: writeMs };
  // The second size makes the transfer free.
  const costs = [PAGE_BYTES, GIB].map((bytes) => ({ request_bytes: bytes, ...reads, ...writes }));
  return { version: PROFILE_VERSION, name, costs, contention: [] };
}

/** Milliseconds of I/O for each New-Order. Sizes are the thesis's, and are scaled to the data. */
async function ioMs(
  { trace, dataBytes, newOrders }: Tpcc,
  name: string,
  poolGb: number,
  ssdGb: number,
): Promise<number[]> {
  const [poolPolicy, policy] = name.split(' + ');
  const job: Job = {
    policy,
    policyOnly: true,
    cacheBytes: (dataBytes * ssdGb) / DATA_GB,
    blockBytes: PAGE_BYTES,
    bufferPool: { sizeBytes: (dataBytes * poolGb) / DATA_GB, policy: poolPolicy },
    volumeProfile: flatProfile('HDD', 7.2, 4.96),
    cacheProfile: flatProfile('SSD', 0.11, 0.27),
  };
  const seconds = await steadily(trace, job, (result) => result.hddSeconds + result.ssdSeconds);
  return [(1000 * seconds) / (newOrders * (1 - WARMING_SHARE))];
}

export function gd2lAndCac({ quick, progress }: Session): Promise<Row[]> {
  const warehouses = quick ? 1 : 15;
  return withTpcc(warehouses, warehouses * TRANSACTIONS_PER_WAREHOUSE, async (tpcc) => {
    const rows: Row[] = [];
    for (const { poolGb, publishedMs } of FIGURE) {
      progress(`GD2L and CAC with a pool of ${poolGb} in ${DATA_GB}`);
      const samples: Row['samples'] = {};
      for (const name of [...PAIRS, 'gd2l + hybrid']) samples[name] = await ioMs(tpcc, name, poolGb, SSD_GB);
      samples[EXCLUSIVE] = await ioMs(tpcc, BASELINE, poolGb, SSD_GB + poolGb);
      for (const [index, name] of PAIRS.entries()) samples[`published ${name}`] = [publishedMs[index]];
      const gains = PAIRS.slice(1).flatMap((name) => [
        { of: BASELINE, to: name },
        { of: `published ${BASELINE}`, to: `published ${name}` },
      ]);
      rows.push({
        measure: `GD2L and CAC: TPC-C on ${warehouses} warehouses; pool, SSD and data as ${poolGb}:${SSD_GB}:${DATA_GB}`,
        unit: 'modelled ms of I/O for each New-Order',
        samples,
        comparisons: [...gains, { of: BASELINE, to: EXCLUSIVE }],
      });
    }
    return rows;
  });
}
