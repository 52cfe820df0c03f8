import { expect, test } from 'vitest';
import { Random } from '../../../src/base/random.js';
import { MIB } from '../../../src/base/units.js';
import { CLOUD_VOLUME, DEFAULT_HDD } from '../../../src/devices/model/disk-model.js';
import { PAGE, withEngine } from '../rig.js';
import { scattered, walk } from './support.js';

const SMALL = { cacheBytes: 2 * MIB, memoryBytes: 4 * MIB };
const PAGES = 3000;

/** The times of three runs of a job that is four times the cache, with a twentieth of its pages changed each time. */
async function runThrice(rig) {
  const [job, random] = [scattered(PAGES, 1), new Random(2)];
  const timesMs = [];
  for (let run = 0; run < 3; run++) {
    timesMs.push(await walk(rig, job));
    for (const offsetBytes of scattered(PAGES / 20, 10 + run)) job[random.below(PAGES)] = offsetBytes;
  }
  return timesMs;
}

test.each([
  ['a disk', DEFAULT_HDD, 1.2],
  ['a disk that reorders its queue', { ...DEFAULT_HDD, scheduler: 'sptf' }, 1.5],
  ['a cloud volume', CLOUD_VOLUME, 2],
])('a job that is run again is read ahead on %s', (_name, model, gain) =>
  withEngine({ ...SMALL, models: [model] }, async (rig) => {
    const [firstMs, secondMs, thirdMs] = await runThrice(rig);
    expect(firstMs / secondMs).toBeGreaterThan(gain);
    expect(firstMs / thirdMs).toBeGreaterThan(gain);
    const { fetchedBlocks, usedBlocks } = rig.status().readAhead.history;
    expect(usedBlocks / fetchedBlocks).toBeGreaterThan(0.85);
  }),
);

test("other clients' misses in between are not read ahead, and do not break the job's trail", () =>
  withEngine({ ...SMALL, memoryBytes: 8 * MIB, volumeBytes: 4096 * MIB }, async (rig) => {
    const job = scattered(PAGES, 1);
    const usedIn = async (run) => {
      const noise = scattered(2 * PAGES, 20 + run, 3072 * MIB).map((offsetBytes) => offsetBytes + 1024 * MIB);
      const before = rig.status().readAhead.history;
      await walk(
        rig,
        job.flatMap((offsetBytes, step) => [offsetBytes, noise[2 * step], noise[2 * step + 1]]),
      );
      const after = rig.status().readAhead.history;
      return { fetched: after.fetchedBlocks - before.fetchedBlocks, used: after.usedBlocks - before.usedBlocks };
    };
    expect((await usedIn(0)).fetched).toBe(0);
    expect((await usedIn(1)).fetched).toBeLessThan(0.1 * PAGES);
    const { fetched, used } = await usedIn(2);
    expect(used).toBeGreaterThan(0.85 * 2 * PAGES);
    expect(used / fetched).toBeGreaterThan(0.9);
  }));

test('random reads of the same pages start next to nothing', () =>
  withEngine(SMALL, async (rig) => {
    const random = new Random(3);
    await walk(
      rig,
      Array.from({ length: 10_000 }, () => random.below(8192) * PAGE),
    );
    expect(rig.disk.usage.reads).toBeLessThan(1.01 * rig.status().readMisses);
  }));
