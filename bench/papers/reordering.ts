// Hsu, Smith and Young, "The Automatic Improvement of Locality in Storage Systems" (ALIS), section 6, and Bhadkamkar, "Improving
// Storage Performance Through Layout Optimizations" (BORG), section 3.6. Their traces are not public.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyOffsetBytes, tableOrders } from '../../src/advisor/layout/reordering.js';
import { scatteredReads } from '../../src/advisor/layout/scattered-reads.js';
import { Random } from '../../src/base/random.js';
import { GIB, KIB, MIB } from '../../src/base/units.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { withSpooledTrace } from '../../src/trace/spool.js';
import type { Row, Session } from '../harness/benchmark.js';

const PAGES = (4 * GIB) / (8 * KIB);
const JOBS = 40;
const JOB_READS = 200;
const JOBS_RUN = 400;

/** Jobs in random order, of which this share are the same few again, and the rest read at random. */
function traceOf(repeatedShare: number): string {
  const random = new Random(1);
  const newJob = (): number[] => Array.from({ length: JOB_READS }, () => random.below(PAGES));
  const jobs = Array.from({ length: JOBS }, newJob);
  const pages = Array.from({ length: JOBS_RUN }, () => (random.chance(repeatedShare) ? random.pick(jobs) : newJob()));
  const lines = pages.flat().map((page) => `/volume read ${page * 8 * KIB} ${8 * KIB}\n`);
  return `fio version 2 iolog\n/volume add\n${lines.join('')}`;
}

export async function reordering({ folder }: Session): Promise<Row[]> {
  const samples: Row['samples'] = {};
  for (const percent of [0, 50, 100]) {
    const path = join(folder, 'jobs.iolog');
    writeFileSync(path, traceOf(percent / 100));
    await withSpooledTrace(path, {}, (trace) => {
      const [reads] = scatteredReads(trace, 4 * MIB);
      for (const { method, savedShare } of tableOrders(reads, copyOffsetBytes(trace, reads), DEFAULT_HDD).orders) {
        samples[`${method}, ${percent}% repeated`] = [100 * savedShare];
      }
    });
  }
  const published = {
    'published heat, servers': [29, 31],
    'published heat and runs, servers': [30, 37],
    'published graph, by period': [-25, 50],
  };
  return [
    {
      measure: 'ALIS and BORG: generated jobs, learnt from half and judged on the rest',
      unit: '% less modelled HDD time, copying uncharged',
      samples: { ...samples, ...published },
    },
  ];
}
