import { basename } from 'node:path';
import { surveyTrace } from '../src/advisor/workload/survey.js';
import { formatSize, KIB, MIB } from '../src/base/units.js';
import { profileOfArray } from '../src/devices/model/array-profile.js';
import { DEFAULT_HDD } from '../src/devices/model/disk-model.js';
import { DEFAULT_SSD_POLICY } from '../src/policies/registry.js';
import { simulate } from '../src/simulator/simulate.js';
import { withSpooledTrace } from '../src/trace/spool.js';
import type { Benchmark, Row, Session } from './harness/benchmark.js';

/** Many controllers' default, and md's. */
const CHUNKS_BYTES = [64 * KIB, 512 * KIB];
/** Of what the trace touches. */
const CACHE_SHARE = 1 / 4;

function compareOn(path: string, { progress }: Session): Promise<Row[]> {
  return withSpooledTrace(path, {}, async (trace) => {
    const rows: Row[] = [];
    for (const chunkBytes of CHUNKS_BYTES) {
      const volumeProfile = profileOfArray(
        { raid: { level: 5, disks: 6, chunkBytes }, member: DEFAULT_HDD },
        'raid5',
        '',
      );
      const cacheMib = Math.max(
        4,
        Math.round((CACHE_SHARE * surveyTrace(trace, volumeProfile, true).touchedBytes) / MIB),
      );
      const job = { policy: DEFAULT_SSD_POLICY, cacheBytes: cacheMib * MIB, memoryBytes: 16 * MIB, volumeProfile };
      const measure = `${basename(path)} on six disks in RAID 5, with ${formatSize(chunkBytes)} chunks and ${cacheMib} MiB of cache`;
      progress(measure);
      const seconds = async (hidesStripes: boolean): Promise<number[]> => [
        (await simulate(trace, { ...job, hidesStripes })).hddSeconds,
      ];
      rows.push({
        measure,
        unit: 'modelled HDD seconds',
        samples: { 'stripes unknown': await seconds(true), 'stripes known': await seconds(false) },
        comparisons: [{ of: 'stripes known', to: 'stripes unknown', atMost: 1.02 }],
      });
    }
    return rows;
  });
}

export const raid: Benchmark = {
  name: 'raid',
  summary: 'what knowing the stripes of a modelled RAID 5 saves, on the traces in $TRACES',
  needs: [],
  rounds: 1,
  seconds: 0,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const paths = process.env.TRACES?.split(':') ?? [];
    if (paths.length === 0) throw new Error('set TRACES to one or more trace files, with colons between them');
    const rows: Row[] = [];
    for (const path of paths) rows.push(...(await compareOn(path, session)));
    return rows;
  },
};
