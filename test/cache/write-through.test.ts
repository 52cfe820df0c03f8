import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { CLOUD_VOLUME } from '../../src/devices/model/disk-model.js';
import { filled, PAGE, withEngine } from './rig.js';

const STATE_SYNC_MS = 1;

/** A warm cache before a cloud volume. It has no ring, so syncing the journal takes as long as a write to the volume. */
function withWarmCache(options, body) {
  const settings = { mode: 'write-through', compression: 'off' };
  return withEngine({ models: [CLOUD_VOLUME], settings, ...options }, async (rig) => {
    await rig.engine.warm(0, { offsetBytes: 0, lengthBytes: 8 * MIB });
    const save = rig.store.save.bind(rig.store);
    rig.store.save = (...what) => rig.wait(STATE_SYNC_MS).then(() => save(...what));
    await rig.wait(2000);
    /** How many of the commits waited for the state disk. */
    const waitsOf = async (offsets) => {
      let waits = 0;
      for (const offsetBytes of offsets) {
        const startMs = rig.clock.nowMs();
        await rig.write(offsetBytes, 7);
        await rig.flush();
        if (rig.clock.nowMs() - startMs > 1.2) waits++;
      }
      return waits;
    };
    await body(rig, waitsOf);
  });
}

const steps = (count, stepBytes, fromBytes = 0) =>
  Array.from({ length: count }, (_, step) => fromBytes + step * stepBytes);

test.for([
  ['one page', 0],
  ['a log', 2 * KIB],
  ['page after page', PAGE],
])('commits to %s wait for the state disk only at first', ([, stepBytes]) =>
  withWarmCache({}, async (_, waitsOf) => {
    expect(await waitsOf(steps(500, stepBytes))).toBe(4);
  }),
);

test("a write does not wait for other blocks' evictions", () =>
  withWarmCache({}, async (rig, waitsOf) => {
    await rig.engine.volume(0).trim(0, MIB);
    expect(await waitsOf([100 * MIB])).toBe(0);
  }));

test('scattered rewrites wait, unless the cache starts cold after a crash', async () => {
  const scattered = steps(50, 128 * KIB);
  await withWarmCache({}, async (_, waitsOf) => expect(await waitsOf(scattered)).toBe(50));
  await withWarmCache({ startsColdAfterCrash: true }, async (_, waitsOf) => expect(await waitsOf(scattered)).toBe(0));
});

test.for([
  ['a crash costs only the tail of a log', () => {}, (256 * KIB + PAGE) / (4 * KIB)],
  ['a tail that has gone quiet is journalled again', (rig) => rig.wait(12_000), 0],
  ['a stop journals the tails', (rig) => rig.engine.close(), 0],
])('%s', ([, end, mostLostBlocks]) =>
  withWarmCache({}, async (rig, waitsOf) => {
    const { cachedBlocks } = rig.status();
    await waitsOf(steps(100, PAGE));
    await end(rig);
    await rig.restart();
    expect(cachedBlocks - rig.status().cachedBlocks).toBeLessThanOrEqual(mostLostBlocks);
    expect(await rig.read(99 * PAGE)).toEqual(filled(7));
  }),
);
