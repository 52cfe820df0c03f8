import { expect, it } from 'vitest';
import { Random } from '../../../src/base/random.js';
import { MIB } from '../../../src/base/units.js';
import { benefitRows } from '../../../src/cli/output/benefit-text.js';
import { BenefitEstimator } from '../../../src/daemon/estimates/benefit-estimator.js';
import { SSD_POLICIES } from '../../../src/policies/registry.js';
import { PAGE, withEngine } from '../../cache/rig.js';

/** Runs skewed requests through the engine, and returns the estimates and the hit ratio of the last half. */
function run({ cacheBytes = 8 * MIB, mode = 'write-back', requests = 12_000, spanBytes = 48 * MIB, writeShare = 0 }) {
  const options = { cacheBytes, settings: { mode }, createSsdPolicy: SSD_POLICIES.hybrid };
  return withEngine(options, async (rig) => {
    const estimator = new BenefitEstimator(rig.clock, 'hybrid', rig.engine.status());
    rig.engine.onRequest(estimator.record);
    const random = new Random(1);
    let halfway = rig.status();
    for (let done = 0; done < requests; done++) {
      const offsetBytes = Math.floor((spanBytes / PAGE) * random.next() ** 2) * PAGE;
      await (random.chance(writeShare) ? rig.write(offsetBytes, 1) : rig.read(offsetBytes));
      if (done % 100 === 99) estimator.update(rig.engine.status());
      if (done === requests / 2) halfway = rig.status();
    }
    const hitRatio = 1 - (rig.status().readMisses - halfway.readMisses) / (requests / 2);
    return { report: estimator.report(), hitRatio };
  });
}

it('predicts the hit ratio of a larger SSD, and says that it would help most', async () => {
  const { report } = await run({ cacheBytes: 12 * MIB });
  const doubled = await run({ cacheBytes: 24 * MIB });
  expect(report.sizes.map(({ scale }) => scale)).toEqual([0.5, 1, 2, 4]);
  expect(Math.abs(report.sizes[2].read_hit_ratio - doubled.hitRatio)).toBeLessThan(0.05);
  expect(benefitRows(report).at(-1)[1]).toMatch(/^More SSD would help most/);
});

it('estimates the time of the bare disk, and sees when write-through makes clients wait', async () => {
  const load = { requests: 2000, spanBytes: 2 * MIB, writeShare: 0.3 };
  const bare = await run({ ...load, mode: 'pass-through' });
  const { report } = await run({ ...load, mode: 'write-through' });
  expect(Math.abs(report.uncached_disk_ms / bare.report.disk_busy_ms - 1)).toBeLessThan(0.25);
  expect(report.disk_busy_ms).toBeLessThan(0.5 * bare.report.disk_busy_ms);
  expect(report.helps_most).toBe('write_back');
  expect(Object.fromEntries(benefitRows(report))).toMatchObject({
    Saved: expect.stringMatching(/^an estimated [\d.]+ s of disk time/),
    Waits: expect.stringMatching(/^writes to disk \d\d%, /),
  });
});
