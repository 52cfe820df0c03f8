import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { DEFAULT_HDD, positioningMs } from '../../src/devices/model/disk-model.js';
import { filled, PAGE, withEngine } from './rig.js';

/** Keeps `clients` requests in flight until the returned function is awaited. */
function load(clients, request) {
  let isRunning = true;
  const loops = Array.from({ length: clients }, async () => {
    while (isRunning) await request();
  });
  return () => {
    isRunning = false;
    return Promise.all(loops);
  };
}

test('dirty blocks go home sorted and merged', () =>
  withEngine({}, async (rig) => {
    for (const page of [900, 2, 5000, 1, 901, 0]) await rig.write(page * PAGE, 1);
    await rig.engine.drain();
    const writes = rig.disk.all('write').map((write) => [write.offsetBytes / PAGE, write.lengthBytes / PAGE]);
    expect(writes).toEqual([
      [0, 3],
      [900, 2],
      [5000, 1],
    ]);
    expect(rig.status()).toMatchObject({ dirtyBlocks: 0, cachedBlocks: 12 });
  }));

test('under the dirty limit, dense windows are cleaned before sparse ones', () =>
  withEngine({ settings: { dirtyLimit: 0.2 } }, async (rig) => {
    for (let window = 0; window < 20; window++) await rig.write(window * 8 * MIB, 1);
    for (let page = 0; page < 260; page++) await rig.write(512 * MIB + ((page * 7) % 512) * PAGE, 1);
    await rig.wait(3000);
    expect(rig.disk.all('write').length).toBeGreaterThan(0);
    expect(rig.disk.all('write').filter((write) => write.offsetBytes < 512 * MIB)).toEqual([]);
  }));

test('the maximum dirty age holds while the volume is never idle', () =>
  withEngine({ settings: { maxDirtyAgeMs: 4000 } }, async (rig) => {
    const random = new Random(1);
    const stopReads = load(4, () => rig.read(random.below(100_000) * PAGE));
    let oldestMs = 0;
    for (let step = 1; step <= 200; step++) {
      await rig.write(0, step);
      await rig.write(random.below(100_000) * PAGE + PAGE, 1);
      await rig.wait(100);
      oldestMs = Math.max(oldestMs, rig.status().oldestDirtyAgeMs);
      if (step > 40) expect((await rig.atHome(0))[0]).toBeGreaterThan(step - 40);
    }
    await stopReads();
    expect(oldestMs).toBeGreaterThan(1000);
    expect(oldestMs).toBeLessThan(4000);
  }));

test('pages that are rewritten all the time go home little more than once in the maximum age', () =>
  withEngine({ settings: { maxDirtyAgeMs: 40_000 } }, async (rig) => {
    for (let second = 0; second < 200; second++) {
      for (const offsetBytes of [0, 8 * MIB + second * 4 * MIB]) await rig.write(offsetBytes, 1);
      await rig.wait(1000);
    }
    expect(rig.disk.all('write').filter(({ offsetBytes }) => offsetBytes === 0)).toHaveLength(6);
  }));

test('the maximum dirty age holds for a backlog that takes a third of it to clean', () =>
  withEngine({ settings: { maxDirtyAgeMs: 12_000 } }, async (rig) => {
    const random = new Random(1);
    const stopReads = load(4, () => rig.read(random.below(100_000) * PAGE));
    for (let page = 0; page < 500; page++) await rig.write(random.below(131_072) * PAGE, 1);
    await rig.wait(12_000);
    expect(rig.status().dirtyBlocks).toBe(0);
    await stopReads();
  }));

test.each([
  ['just before it is due', { cacheBytes: 256 * MIB }, 46_000],
  ['that starts a sweep for the dirty limit', { cacheBytes: 64 * MIB }, 28_000],
])('an old block at the far end is home in time after a burst %s', (_, options, burstAtMs) =>
  withEngine({ ...options, volumeBytes: 4096 * MIB, settings: { maxDirtyAgeMs: 60_000 } }, async (rig) => {
    const random = new Random(1);
    await rig.write(4090 * MIB, 7);
    const stopReads = load(1, () => rig.read(random.below(400_000) * PAGE).then(() => rig.wait(200)));
    const deadline = rig.wait(60_000);
    await rig.wait(burstAtMs);
    let pages = 6400;
    const stopWrites = load(16, () => (pages-- > 0 ? rig.write(random.below(500_000) * PAGE, 1) : rig.wait(1000)));
    await deadline;
    expect(await rig.atHome(4090 * MIB)).toEqual(filled(7));
    await Promise.all([stopReads(), stopWrites()]);
  }),
);

test('a full cache slows random writers smoothly, and less than the bare disk would', () =>
  withEngine({}, async (rig) => {
    const random = new Random(1);
    const latenciesMs = [];
    let mostDirty = 0;
    const stop = load(1, async () => {
      const startMs = rig.clock.nowMs();
      await rig.write(random.below(131_072) * PAGE, 1);
      if (startMs > 5000) latenciesMs.push(rig.clock.nowMs() - startMs);
      mostDirty = Math.max(mostDirty, rig.status().dirtyBlocks);
    });
    await rig.wait(35_000);
    await stop();
    const bareMs = positioningMs(DEFAULT_HDD, 300 * MIB, true);
    expect(30_000 / latenciesMs.length).toBeLessThan(bareMs);
    expect(Math.max(...latenciesMs)).toBeLessThan(5 * bareMs);
    expect(mostDirty).toBeLessThanOrEqual(0.6 * 4096);
  }));

test('drain ends while clients keep writing', () =>
  withEngine({}, async (rig) => {
    const random = new Random(1);
    const stop = load(8, () => rig.write(random.below(2000) * PAGE + 512, 1));
    await rig.wait(100);
    const progress = [];
    await rig.engine.drain(0, (doneBytes, totalBytes) => progress.push(doneBytes / totalBytes));
    expect(rig.status().dirtyBlocks).toBe(0);
    expect([progress[0], progress.at(-1)]).toEqual([0, 1]);
    await stop();
  }));

test('reads get their turns during a drain', () =>
  withEngine({}, async (rig) => {
    const random = new Random(1);
    for (let page = 0; page < 700; page++) await rig.write(random.below(131_072) * PAGE, 1);
    let slowestMs = 0;
    const stop = load(1, async () => {
      const startMs = rig.clock.nowMs();
      await rig.read(random.below(131_072) * PAGE);
      slowestMs = Math.max(slowestMs, rig.clock.nowMs() - startMs);
    });
    await rig.engine.drain();
    await stop();
    expect(rig.disk.usage.writeMs).toBeGreaterThan(2000);
    expect(slowestMs).toBeLessThan(250);
  }));

test('leaving write-back cleans everything, and an idle volume is cleaned too', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    await rig.wait(30_000);
    expect(rig.status().dirtyBlocks).toBe(2);
    await rig.wait(40_000);
    expect(await rig.atHome(0)).toEqual(filled(1));
    await rig.write(0, 2, 64 * KIB);
    rig.engine.configure({ ...rig.settings, mode: 'write-through' });
    await rig.wait(100);
    expect(rig.status().dirtyBlocks).toBe(0);
  }));
