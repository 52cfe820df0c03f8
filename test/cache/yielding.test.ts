import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { PAGE, withEngine } from './rig.js';

/** Reads per modelled millisecond that one client gets done while `work` runs. */
async function readRateDuring(rig, nextOffset, work) {
  const startMs = rig.clock.nowMs();
  let [reads, isRunning] = [0, true];
  const client = (async () => {
    for (; isRunning; reads++) await rig.read(nextOffset());
  })();
  await work();
  isRunning = false;
  await client;
  return reads / (rig.clock.nowMs() - startMs);
}

test('a scrub leaves clients half the time, and takes the other half', () =>
  withEngine({}, async (rig) => {
    await rig.engine.warm(0, { offsetBytes: 0, lengthBytes: 8 * MIB });
    const scrubMs = [];
    const scrub = async () => {
      const startMs = rig.clock.nowMs();
      expect((await rig.engine.scrub()).checkedBlocks).toBe(2048);
      scrubMs.push(rig.clock.nowMs() - startMs);
    };
    await scrub();
    await readRateDuring(rig, () => 0, scrub);
    const [aloneMs, sharedMs] = scrubMs;
    expect(sharedMs / aloneMs).toBeGreaterThan(1.7);
    expect(sharedMs / aloneMs).toBeLessThan(3);
  }));

test('background cleaning leaves misses their share of the volume, and ends though they never stop', () =>
  withEngine({}, async (rig) => {
    const random = new Random(1);
    const anywhere = () => random.below(131_072) * PAGE;
    const rateAlone = await readRateDuring(rig, anywhere, () => rig.wait(2000));
    for (let page = 0; page < 700; page++) await rig.write(anywhere(), 1);
    rig.engine.configure({ ...rig.settings, mode: 'write-through' });
    const rateShared = await readRateDuring(rig, anywhere, async () => {
      for (let step = 0; step < 300 && rig.status().dirtyBlocks > 0; step++) await rig.wait(100);
    });
    expect(rig.status().dirtyBlocks).toBe(0);
    expect(rateShared / rateAlone).toBeGreaterThan(0.35);
  }));
