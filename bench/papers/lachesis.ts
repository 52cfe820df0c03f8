// Schindler, Ailamaki and Ganger, "Lachesis", section 3.2.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../src/base/random.js';
import { GIB, KIB, MIB } from '../../src/base/units.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { PRESET_PROFILES } from '../../src/devices/model/profile-presets.js';
import { simulate } from '../../src/simulator/simulate.js';
import { withSpooledTrace } from '../../src/trace/spool.js';
import type { Row, Session } from '../harness/benchmark.js';
import { ATLAS_10K3, Platter } from './platter.js';

/** Where the mean seek is the paper's 2.2 ms. */
const ZONE_TRACKS = 6000;
const SCAN_BYTES = GIB;
const SCAN_REQUEST_BYTES = 256 * KIB;

/** The share of the time in which random requests of a track's size move data. */
export function trackEfficiency(isAligned: boolean): number {
  const [platter, random] = [new Platter(ATLAS_10K3), new Random(1)];
  const { trackSectors: sectors, rotationMs } = ATLAS_10K3;
  const timesMs = Array.from({ length: 300 }, () =>
    platter.readMs({ sector: random.below(ZONE_TRACKS) * sectors + (isAligned ? 0 : random.below(sectors)), sectors }),
  );
  return (timesMs.length * rotationMs) / timesMs.reduce((sum, ms) => sum + ms, 0);
}

/** The same share for a scan through the engine, with a random read after each of its requests. */
export function scanEfficiency(folder: string, preset: string): Promise<number> {
  const random = new Random(1);
  const lines = ['thermocline trace 1', `volume 0 ${4 * GIB} "data"`, 'object 1 "scanned"', 'object 2 "other"'];
  for (let offsetBytes = 0; offsetBytes < SCAN_BYTES; offsetBytes += SCAN_REQUEST_BYTES) {
    const otherBytes = SCAN_BYTES + random.below((3 * GIB) / (8 * KIB)) * 8 * KIB;
    lines.push(`0 0 0 read ${offsetBytes} ${SCAN_REQUEST_BYTES} 1 table 0 unknown`);
    lines.push(`0 0 0 read ${otherBytes} ${8 * KIB} 2 table 0 unknown`);
  }
  const path = join(folder, 'scan.trace');
  writeFileSync(path, `${lines.join('\n')}\nend\n`);
  const job = {
    policy: 'lru',
    cacheBytes: 64 * MIB,
    memoryBytes: 256 * MIB,
    volumeProfile: PRESET_PROFILES.get(preset),
  };
  return withSpooledTrace(path, {}, async (trace) => {
    const { objects } = await simulate(trace, job);
    return SCAN_BYTES / DEFAULT_HDD.bytesPerMs / 1000 / (objects.get(1)?.hddSeconds ?? Number.NaN);
  });
}

export async function lachesis({ folder }: Session): Promise<Row[]> {
  const samples: Row['samples'] = {
    'a track, aligned': [trackEfficiency(true)],
    'published, aligned': [0.73],
    'a track, unaligned': [trackEfficiency(false)],
  };
  for (const preset of ['hdd', 'raid0', 'raid5'])
    samples[`the engine's scan on ${preset}`] = [await scanEfficiency(folder, preset)];
  return [
    { measure: 'Lachesis: large reads amid random ones', unit: 'share of disk time spent on their data', samples },
  ];
}
