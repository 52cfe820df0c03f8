import { describe, expect, test } from 'vitest';
import { VirtualClock } from '../../../src/base/async/virtual-clock.js';
import { Random } from '../../../src/base/random.js';
import { GIB, KIB, MIB } from '../../../src/base/units.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';
import { CLOUD_VOLUME, DEFAULT_HDD, DEFAULT_SSD, meanAccessMs } from '../../../src/devices/model/disk-model.js';
import { ModelledDisk } from '../../../src/devices/model/modelled-disk.js';
import { CHEETAH_15K5 } from '../../../src/devices/model/profile-presets.js';

const PAGE = new Uint8Array(8 * KIB);
const PAGE_MS = 8192 / 200e3;

function setUp(model, sizeBytes = 16 * GIB) {
  const clock = new VirtualClock();
  return { clock, disk: new ModelledDisk({ model, clock, sizeBytes }) };
}

describe('the default HDD', () => {
  test.each([
    ['the next sector', 0, 0],
    ['a short gap forward, which passes under the head', 200 * KIB, 1.024],
    ['a quarter of the stroke forward', GIB, 1 + 7 + 4.17],
    ['a quarter of the stroke back', -GIB, 1 + 7 + 4.17],
    ['a short gap back', -MIB, 1 + 14 / 64 + 4.17],
    ['more than the stroke', 8 * GIB, 15 + 4.17],
  ])('prices %s', async (_name, gapBytes, expectedMs) => {
    const { clock, disk } = setUp(DEFAULT_HDD);
    await clock.run(disk.read(2 * GIB - PAGE.length, PAGE));
    const startMs = clock.nowMs();
    await clock.run(disk.write(2 * GIB + gapBytes, PAGE));
    expect(clock.nowMs() - startMs).toBeCloseTo(expectedMs + PAGE_MS, 6);
    expect(disk.usage).toMatchObject({ reads: 1, writes: 1, writtenBytes: PAGE.length });
    expect(disk.usage.writeMs).toBeCloseTo(expectedMs + PAGE_MS, 6);
  });

  test('serves in arrival order, and is busy only while it does', async () => {
    const { clock, disk } = setUp(DEFAULT_HDD);
    const order = [];
    await clock.run(Promise.all([3, 0, 2, 1].map((gib) => disk.read(gib * GIB, PAGE).then(() => order.push(gib)))));
    expect(order).toEqual([3, 0, 2, 1]);
    const busyMs = clock.nowMs();
    await clock.run(new Promise((resolve) => clock.after(1000, resolve)).then(() => disk.read(GIB + 8192, PAGE)));
    expect(disk.usage.busyMs).toBeCloseTo(busyMs + PAGE_MS, 6);
  });

  test('takes its stated mean access time for random requests', async () => {
    const { clock, disk } = setUp(DEFAULT_HDD);
    const random = new Random(1);
    await clock.run(Promise.all(Array.from({ length: 5000 }, () => disk.read(random.below(2 ** 19) * 8192, PAGE))));
    expect(clock.nowMs() / 5000 / meanAccessMs(DEFAULT_HDD, false)).toBeCloseTo(1, 1);
  });
});

describe('shortest positioning time first', () => {
  // Table 1 of Schindler, Shete and Smith, "Improving throughput for small disk requests with proximal I/O".
  const table = { read: [5.6, 7.4, 11.2, 14.2, 17.1], write: [5.8, 8.6, 12.9, 16.8, 20.4] };
  const cases = Object.entries(table).flatMap(([verb, row]) => [1, 2, 4, 6, 8].map((n, at) => [verb, n, row[at]]));

  test.each(cases)('a %s batch of %i takes about %f ms on a Cheetah 15K.5', async (verb, requests, paperMs) => {
    const { clock, disk } = setUp(CHEETAH_15K5, CHEETAH_15K5.strokeBytes);
    const [batches, spanSectors, sector] = [3000, 100_000, new Uint8Array(512)];
    const random = new Random(requests);
    async function runBatches() {
      for (let batch = 0; batch < batches; batch++) {
        const first = random.below(disk.sizeBytes / 512 - spanSectors);
        await Promise.all(
          Array.from({ length: requests }, () => disk[verb]((first + random.below(spanSectors)) * 512, sector)),
        );
      }
    }
    await clock.run(runBatches());
    expect(Math.abs(clock.nowMs() / batches / paperMs - 1)).toBeLessThan(0.05);
  });

  test('does not starve a far request behind a stream', async () => {
    const { clock, disk } = setUp({ ...DEFAULT_HDD, scheduler: 'sptf' });
    let streamed = 0;
    async function stream() {
      while (streamed < 2000) await disk.read(streamed++ * PAGE.length, PAGE);
    }
    const far = disk.read(3 * GIB, PAGE).then(() => streamed);
    await clock.run(Promise.all([far, stream(), stream(), stream()]));
    expect(await far).toBeGreaterThan(10);
    expect(await far).toBeLessThan(200);
  });
});

test('an SSD overlaps accesses on its channels, and shares its link', async () => {
  const elapsedMs = async (requests, buffer) => {
    const { clock, disk } = setUp(DEFAULT_SSD);
    await clock.run(Promise.all(Array.from({ length: requests }, () => disk.read(0, buffer))));
    expect(disk.usage.busyMs).toBeCloseTo(clock.nowMs(), 6);
    return clock.nowMs();
  };
  expect(await elapsedMs(8, new Uint8Array(512))).toBeCloseTo(0.1 + (8 * 512) / 500e3, 6);
  expect(await elapsedMs(9, new Uint8Array(512))).toBeCloseTo(0.2 + (2 * 512) / 500e3, 6);
  expect(await elapsedMs(8, new Uint8Array(MIB))).toBeCloseTo(0.1 + (8 * MIB) / 500e3, 6);
});

test('a cloud volume takes 1 ms a request, and serves many at once up to its caps', async () => {
  const perSecond = async (depth, buffer) => {
    const { clock, disk } = setUp(CLOUD_VOLUME);
    async function client() {
      while (clock.nowMs() < 1000) await disk.read(0, buffer);
    }
    await clock.run(Promise.all(Array.from({ length: depth }, client)));
    return (disk.usage.reads / clock.nowMs()) * 1000;
  };
  expect(await perSecond(1, PAGE)).toBeCloseTo(1000 / 1.0625, 0);
  expect((await perSecond(32, PAGE)) / 3000).toBeCloseTo(1, 2);
  expect(await perSecond(32, new Uint8Array(MIB))).toBeCloseTo(125, 0);
});

test.each([
  ['HDD', DEFAULT_HDD],
  ['SSD', DEFAULT_SSD],
])('timers that fire late do not change the mean of an %s', async (_name, model) => {
  const time = new VirtualClock();
  const clock = {
    nowMs: () => time.nowMs(),
    after: (delayMs, callback) => time.after(delayMs > 0 ? Math.ceil(delayMs) + 0.3 : 0, callback),
  };
  const disk = new ModelledDisk({ model, clock, sizeBytes: GIB });
  async function readOneByOne() {
    for (let page = 0; page < 2000; page++) await disk.read(page * 64 * KIB, PAGE);
  }
  await time.run(readOneByOne());
  expect(Math.abs(time.nowMs() / disk.usage.readMs - 1)).toBeLessThan(0.01);
});

test('keeps data in its backing device, and refuses what lies outside', async () => {
  const clock = new VirtualClock();
  const disk = new ModelledDisk({ model: DEFAULT_HDD, clock, backing: new MemoryDevice(MIB) });
  const into = new Uint8Array(1536);
  await clock.run(disk.write(512, new Uint8Array(1024).fill(7)));
  await clock.run(disk.writeZeroes(1024, 512));
  await clock.run(disk.read(0, into));
  expect([into[0], into[512], into[1024]]).toEqual([0, 7, 0]);
  await expect(disk.read(MIB, into)).rejects.toMatchObject({ code: 'EINVAL' });
  await expect(setUp(DEFAULT_HDD, MIB).disk.read(MIB, into)).rejects.toMatchObject({ code: 'EINVAL' });
});
