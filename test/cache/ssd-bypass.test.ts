import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { filled, PAGE, withEngine } from './rig.js';

const WRITE_THROUGH = { settings: { mode: 'write-through' } };

/** Holds a device's requests, and returns what carries them out at last. */
function hang(device) {
  const held = [];
  const originals = { ...device };
  for (const name of ['read', 'write', 'flush']) {
    device[name] = (...request) => new Promise((resolve) => held.push(() => resolve(originals[name](...request))));
  }
  return () => {
    Object.assign(device, originals);
    for (const carryOut of held) carryOut();
  };
}

const tell = (rig, isCacheHung, slowdowns = []) => rig.engine.adapt({ isCacheHung, slowdowns: new Map(slowdowns) });

test('requests go round a hung SSD, its late answers touch nothing, and then it serves again', () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    for (const page of [0, 1, 2]) await rig.write(page * MIB, page + 1);
    tell(rig, false);
    const answer = hang(rig.ssd);
    const waiting = Promise.all([rig.read(0), rig.write(3 * MIB, 4)]);
    await rig.wait(10_000);
    expect(tell(rig, true)).toBe(true);
    const [buffer] = await waiting;
    expect(buffer).toEqual(filled(1));
    await rig.write(MIB, 5);
    await rig.flush();
    expect([await rig.read(MIB), await rig.read(2 * MIB), await rig.read(3 * MIB)]).toEqual(
      [5, 3, 4].map((it) => filled(it)),
    );
    expect(tell(rig, false), 'some requests are still out').toBe(true);

    buffer.fill(9);
    answer();
    await rig.wait(100);
    expect(buffer).toEqual(filled(9));
    expect(tell(rig, false)).toBe(false);
    expect(await rig.read(2 * MIB)).toEqual(filled(3));
    expect(rig.status()).toMatchObject({ ssdHits: 1, checksumErrors: 0 });
    expect(rig.alarms()).toEqual([]);
  }));

test('a read of dirty data waits for a hung SSD', () =>
  withEngine({}, async (rig) => {
    await rig.write(0, 1);
    const answer = hang(rig.ssd);
    const read = rig.read(0);
    await rig.wait(10_000);
    expect(tell(rig, true)).toBe(false);
    answer();
    expect(await read).toEqual(filled(1));
  }));

test('a slow volume is cleaned only when that is due, and warmed at a trickle', () =>
  withEngine({ settings: { maxDirtyAgeMs: 600_000 } }, async (rig) => {
    await rig.write(0, 1);
    tell(rig, false, [['volume0', 10]]);
    await rig.wait(590_000);
    expect(rig.status().dirtyBlocks).toBe(2);
    await rig.wait(20_000);
    expect(rig.status().dirtyBlocks).toBe(0);
    const [startMs, { busyMs }] = [rig.clock.nowMs(), rig.disk.usage];
    await rig.engine.warm(0, { offsetBytes: MIB, lengthBytes: 4 * MIB });
    expect((rig.disk.usage.busyMs - busyMs) / (rig.clock.nowMs() - startMs)).toBeLessThan(0.05);
  }));

test("a slow volume's blocks are kept longer", async () => {
  const options = { cacheBytes: 4 * MIB, models: [DEFAULT_HDD, DEFAULT_HDD], createSsdPolicy: SSD_POLICIES.hybrid };
  await withEngine({ ...options, settings: { mode: 'write-through', compression: 'off' } }, async (rig) => {
    const random = new Random(1);
    const shareOfFirst = async () => {
      for (let read = 0; read < 8000; read++) await rig.read(random.below(600) * 64 * PAGE, PAGE, read % 2);
      return rig.status(0).cachedBlocks / rig.engine.status().cachedBlocks;
    };
    expect(await shareOfFirst()).toBeLessThan(0.6);
    tell(rig, false, [['volume0', 10]]);
    expect(await shareOfFirst()).toBeGreaterThan(0.75);
  });
});
