import { expect, it } from 'vitest';
import { UserError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { CLOUD_VOLUME, DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { PAGE, withEngine } from './rig.js';

async function scatter(rig, pages, spanBytes, random = new Random(1)) {
  for (let page = 0; page < pages; page++) await rig.write(random.below(spanBytes / PAGE) * PAGE, 1);
}

async function estimateOverDrain(rig) {
  const [estimateMs, startMs] = [rig.engine.drainEstimateMs(0), rig.clock.nowMs()];
  await rig.engine.drain();
  return estimateMs / (rig.clock.nowMs() - startMs);
}

it.each([
  ['far apart', 1024 * MIB],
  ['close together', 16 * MIB],
])("estimates a hard disk's first drain of pages that lie %s", (_, spanBytes) =>
  withEngine({}, async (rig) => {
    await scatter(rig, 600, spanBytes);
    expect(Math.abs((await estimateOverDrain(rig)) - 1)).toBeLessThan(0.25);
    expect(rig.engine.drainEstimateMs(0)).toBe(0);
  }),
);

it.each([
  ['a slower disk', { ...DEFAULT_HDD, rotationMs: 25 }],
  ['a cloud volume', CLOUD_VOLUME],
])('learns the pace of %s from one drain for the next', (_, model) =>
  withEngine({ models: [model] }, async (rig) => {
    await scatter(rig, 600, 1024 * MIB);
    await rig.engine.drain();
    await scatter(rig, 600, 1024 * MIB, new Random(2));
    await rig.wait(1000);
    expect(Math.abs((await estimateOverDrain(rig)) - 1)).toBeLessThan(0.25);
  }),
);

it('cleans in the background before a freeze, so that writes are slow only briefly', () =>
  withEngine({}, async (rig) => {
    await scatter(rig, 700, 1024 * MIB);
    const drainMs = rig.engine.drainEstimateMs(0);
    let [isOver, slowMs] = [false, 0];
    const writing = (async () => {
      for (const random = new Random(2); !isOver; await rig.wait(25)) {
        const startMs = rig.clock.nowMs();
        await scatter(rig, 1, 1024 * MIB, random);
        if (rig.clock.nowMs() - startMs > 2) slowMs += rig.clock.nowMs() - startMs;
      }
    })();
    const whileFrozen = async () => expect(rig.status().dirtyBlocks).toBe(0);
    const times = await rig.engine.freeze([0], { limitMs: 1000, whileFrozen });
    isOver = true;
    await writing;
    expect(times.cleaningMs).toBeGreaterThan(drainMs / 2);
    expect(Math.max(times.drainingMs, slowMs)).toBeLessThan(drainMs / 5);
  }));

it('ends a freeze whose caller leaves during the cleaning, without a drain', () =>
  withEngine({}, async (rig) => {
    await scatter(rig, 700, 1024 * MIB);
    const leavesMs = rig.clock.nowMs() + 500;
    const throwIfCancelled = () => {
      if (rig.clock.nowMs() > leavesMs) throw new UserError('Gone.', 'Freeze again.');
    };
    await expect(rig.engine.freeze([0], { limitMs: 1000, throwIfCancelled, whileFrozen: null })).rejects.toThrow(
      'Gone',
    );
    expect(rig.status().dirtyBlocks).toBeGreaterThan(700);
  }));
