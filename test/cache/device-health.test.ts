import { expect, test } from 'vitest';
import { sleep } from '../../src/base/async/clock.js';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { silentLog } from '../../src/base/log.js';
import { Random } from '../../src/base/random.js';
import { GIB, KIB, MIB } from '../../src/base/units.js';
import { DeviceHealth } from '../../src/cache/core/device-health.js';
import { DeviceTimers } from '../../src/cache/core/device-timers.js';
import { CLOUD_VOLUME, DEFAULT_HDD, DEFAULT_SSD } from '../../src/devices/model/disk-model.js';
import { ModelledDisk } from '../../src/devices/model/modelled-disk.js';
import { nextSpeed } from '../../src/devices/speed-estimator.js';

const SIZE_BYTES = 500 * GIB;
const HDD = { ...DEFAULT_HDD, scheduler: 'sptf' };

/** A modelled disk under watch, whose time can be stretched. */
function withDisk(model, role, body) {
  const clock = new VirtualClock();
  const random = new Random(1);
  const timers = new DeviceTimers(clock);
  const health = new DeviceHealth(clock, timers, { adapt: () => false }, silentLog);
  let disk: ModelledDisk;
  const slowBy = (times) => {
    const stretched = { nowMs: () => clock.nowMs() / times, after: (ms, call) => clock.after(ms * times, call) };
    disk = new ModelledDisk({ model, clock: stretched, sizeBytes: SIZE_BYTES });
  };
  slowBy(1);
  const bare = { read: (...it) => disk.read(...it), write: (...it) => disk.write(...it) };
  const device = role === 'volume' ? timers.volume('data').wrap(bare) : timers.ssd.wrap(bare);

  /** Returns when the first alarm came, if one did. */
  async function load(
    durationMs,
    { depth = 1, bytes = 8 * KIB, inOrder = false, spanBytes = SIZE_BYTES, writes = 0.3 } = {},
  ) {
    const [startMs, buffer] = [clock.nowMs(), new Uint8Array(bytes)];
    let [alarmMs, nextBytes] = [undefined, 0];
    const client = async () => {
      while (clock.nowMs() < startMs + durationMs) {
        nextBytes = inOrder ? nextBytes + bytes : random.below(spanBytes / bytes) * bytes;
        await device[random.chance(writes) ? 'write' : 'read'](nextBytes, buffer);
        if (health.alarms.length > 0) alarmMs ??= clock.nowMs() - startMs;
      }
    };
    await Promise.all(Array.from({ length: depth }, client));
    return alarmMs;
  }
  health.start();
  const alarms = () => health.alarms.map(({ kind }) => kind);
  return clock.run(body({ clock, timers, slowBy, load, alarms }));
}

test("Zaki's estimate follows a drop from 10 to 1", () => {
  let estimate = 10;
  for (const expected of [2.8, 1.36, 1.072]) {
    estimate = nextSpeed(estimate, 1);
    expect(estimate).toBeCloseTo(expected, 6);
  }
});

test.for([
  ['an HDD', 1, HDD, 'volume'],
  ['an HDD', 32, HDD, 'volume'],
  ['a cloud volume', 1, CLOUD_VOLUME, 'volume'],
  ['a cloud volume', 32, CLOUD_VOLUME, 'volume'],
  ['an SSD', 4, DEFAULT_SSD, 'cache'],
])('a tenfold slowdown of %s at depth %i shows within 5 s, holds while idle, and passes', ([, depth, model, role]) =>
  withDisk(model, role, async ({ clock, slowBy, load, alarms }) => {
    expect(await load(model === HDD ? 5000 : 1000, { depth })).toBeUndefined();
    slowBy(10);
    expect(await load(6000, { depth })).toBeLessThanOrEqual(5000);
    await sleep(clock, 60_000);
    expect(alarms()).toEqual([`${role}_slow`]);
    slowBy(1);
    await load(4000, { depth });
    expect(alarms()).toEqual([]);
  }),
);

test.for([
  ['an HDD', HDD],
  ['a cloud volume', CLOUD_VOLUME],
])('%s that is merely busy, or busy in another way, raises nothing', ([, model]) =>
  withDisk(model, 'volume', async ({ load }) => {
    const loads = [{ inOrder: true, writes: 0 }, { spanBytes: GIB }, { depth: 256 }, {}, { depth: 8, bytes: MIB }];
    for (const each of [...loads, { depth: 32, bytes: 64 * KIB }, { depth: 4, writes: 1 }, { depth: 256 }]) {
      expect(await load(6000, each), JSON.stringify(each)).toBeUndefined();
    }
  }),
);

test('one stall is no slowdown, and a hang of any device shows within 15 s among requests that are answered', () =>
  withDisk(HDD, 'volume', async ({ clock, timers, slowBy, load, alarms }) => {
    await load(5000);
    slowBy(200);
    await load(1);
    slowBy(1);
    expect(await load(5000)).toBeUndefined();
    const store = timers.wrapStore({ save: () => sleep(clock, 12_000) });
    const hangs = [
      store.save(),
      timers.ssd.track(sleep(clock, 12_000)),
      timers.volume('data').track(sleep(clock, 12_000)),
    ];
    expect(await load(11_000)).toBeGreaterThanOrEqual(10_000);
    expect(alarms()).toEqual(['volume_hung', 'cache_hung', 'mapping_hung']);
    await Promise.all([...hangs, load(2000)]);
    expect(alarms()).toEqual([]);
  }));
