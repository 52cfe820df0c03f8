import { join } from 'node:path';
import { GIB, MIB } from '../src/base/units.js';
import type { Benchmark, Row, Session } from './harness/benchmark.js';
import { residentBytes } from './harness/child.js';
import { startDaemon } from './harness/daemon.js';
import { fio, type Job, lasting } from './harness/fio.js';
import { sparseImage } from './harness/images.js';
import { EXPORT } from './harness/peers.js';

const QUARTERS = ['first quarter', 'second quarter', 'third quarter', 'last quarter'];
const SPELL_SECONDS = 10;

/** All at once, each on its own connection. The rates keep a soak from wearing the disk. */
const LOADS: Job[] = [
  { rw: 'randrw', bssplit: '8k/70:16k/20:128k/10', iodepth: 16, random_distribution: 'zipf:1.1', rate_iops: 1500 },
  { rw: 'randwrite', bsrange: '512-6k', blockalign: 512, fsync: 4, rate_iops: 500 },
  { rw: 'read', bs: '1m', iodepth: 2, rate_iops: 20 },
  { rw: 'randtrim', bs: '64k', rate_iops: 20 },
];

export const soak: Benchmark = {
  name: 'soak',
  summary: 'memory through 20 minutes of mixed load',
  needs: ['fio'],
  rounds: 1,
  seconds: 1200,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const volumes = { [EXPORT]: await sparseImage(join(session.folder, 'data.img'), GIB) };
    const daemon = await startDaemon(session, { cacheBytes: 128 * MIB, ramBytes: 16 * MIB, volumes });
    const quarterSeconds = session.seconds / QUARTERS.length;
    const spells = Math.ceil(quarterSeconds / SPELL_SECONDS);
    const samples = Object.fromEntries(QUARTERS.map((quarter): [string, number[]] => [quarter, []]));
    let requests = 0;
    for (const quarter of QUARTERS) {
      for (let spell = 0; spell < spells; spell++) {
        const results = await Promise.all(LOADS.map((load) => fio(daemon.uri, lasting(quarterSeconds / spells, load))));
        for (const result of results) requests += result.requests;
        const { alarms, checksum_errors } = await daemon.status();
        if (alarms.length + checksum_errors > 0) throw new Error(JSON.stringify({ alarms, checksum_errors }));
        samples[quarter].push(residentBytes(daemon.child.pid) / MIB);
        session.progress(`${quarter}: ${samples[quarter].at(-1).toFixed(1)} MiB`);
      }
    }
    const measure = `Resident memory through ${session.seconds} s and ${requests} requests of mixed load`;
    return [{ measure, unit: 'MiB', samples, comparisons: [{ of: QUARTERS[3], to: QUARTERS[1], atMost: 1.05 }] }];
  },
};
