import { describe, expect, it } from 'vitest';
import { calibrate } from '../../../src/advisor/calibration/calibrate.js';
import { ramWarnings } from '../../../src/advisor/calibration/warnings.js';
import { VirtualClock } from '../../../src/base/async/virtual-clock.js';
import { GIB, KIB, MIB } from '../../../src/base/units.js';
import { DEFAULT_HDD, DEFAULT_SSD, meanAccessMs, transferMs } from '../../../src/devices/model/disk-model.js';
import { ModelledArray } from '../../../src/devices/model/modelled-array.js';
import { ModelledDisk } from '../../../src/devices/model/modelled-disk.js';
import { diskModelOf, profileSchema } from '../../../src/devices/model/profile.js';

async function calibrateModel(model, { durationMs = 60_000, seed = 1, writes = true } = {}) {
  const clock = new VirtualClock();
  const device = new (model.raid ? ModelledArray : ModelledDisk)({ model, clock, sizeBytes: 4 * GIB });
  const scratch = writes ? new ModelledDisk({ model, clock, sizeBytes: GIB }) : undefined;
  const measured = await clock.run(calibrate({ device, scratch, clock, durationMs, seed }));
  const profile = profileSchema.parse({ version: 1, name: 'model', ...measured.figures });
  return { profile, measured, device, tookMs: clock.nowMs() };
}

function expectNear(found, wanted, what) {
  expect(Math.abs(found / wanted - 1), `${what}: ${found} for ${wanted}`).toBeLessThan(0.1);
}

const SLOW_HDD = { ...DEFAULT_HDD, rotationMs: 11.1, fullStrokeMs: 22, writeSettleMs: 3, bytesPerMs: 90e3 };

describe('calibrate', () => {
  it.each([
    ['a disk', DEFAULT_HDD, 60_000, 1],
    ['a disk, with another seed', DEFAULT_HDD, 60_000, 2],
    ['a slower disk', SLOW_HDD, 60_000, 3],
    ['an SSD', { ...DEFAULT_SSD, writeAccessMs: 0.3 }, 3000, 4],
  ])('recovers the costs of %s within a tenth', async (_, model, durationMs, seed) => {
    const { profile } = await calibrateModel(model, { durationMs, seed });
    for (const row of profile.costs) {
      for (const isWrite of [false, true]) {
        const operation = isWrite ? 'write' : 'read';
        const randomMs = meanAccessMs(model, isWrite) + transferMs(model, row.request_bytes, isWrite);
        const sequentialMs = model.kind === 'hdd' ? transferMs(model, row.request_bytes, isWrite) : randomMs;
        expectNear(row[`random_${operation}_ms`], randomMs, `random ${operation} of ${row.request_bytes}`);
        expectNear(row[`sequential_${operation}_ms`], sequentialMs, `sequential ${operation} of ${row.request_bytes}`);
      }
    }
    const recovered = diskModelOf(profile);
    expect(recovered.kind).toBe(model.kind);
    expectNear(meanAccessMs(recovered, false), meanAccessMs(model, false), 'access time');
    if (model.kind === 'ssd') expectNear(recovered.flushMs, model.flushMs, 'flush');
  });

  it('finds that sequential streams on one arm seek, and that an SSD serves several at once', async () => {
    const hdd = await calibrateModel(DEFAULT_HDD, { writes: false });
    const pageMs = meanAccessMs(DEFAULT_HDD, false) + transferMs(DEFAULT_HDD, 8 * KIB, false);
    for (const row of hdd.profile.contention) expectNear(row.sequential_read_ms, pageMs, `${row.streams} streams`);
    const ssd = await calibrateModel({ ...DEFAULT_SSD, channels: 4 }, { durationMs: 1000, writes: false });
    expect(diskModelOf(ssd.profile).channels).toBe(4);
  });

  it('finds how many requests a volume serves at once, and does not take reordering for it', async () => {
    const parallelOf = async (model, durationMs) =>
      (await calibrateModel(model, { writes: false, durationMs })).profile.parallel_requests;
    expect(await parallelOf({ ...DEFAULT_HDD, scheduler: 'sptf' })).toBe(1);
    expectNear(await parallelOf({ ...DEFAULT_SSD, channels: 48, readBytesPerMs: 1e8 }, 50), 48, 'an SSD');
    for (const [level, disks] of [
      [0, 2],
      [10, 4],
      [5, 6],
      [6, 8],
    ]) {
      const member = { ...DEFAULT_HDD, strokeBytes: GIB };
      expect(await parallelOf({ raid: { level, disks, chunkBytes: 512 * KIB }, member }), `RAID ${level}`).toBe(disks);
    }
  });

  it('never writes to the device itself, and keeps to its time on a very slow one', async () => {
    const { device, tookMs } = await calibrateModel({ ...SLOW_HDD, fullStrokeMs: 200, bytesPerMs: 10e3 });
    expect(device.usage.writes).toBe(0);
    expect(tookMs).toBeLessThan(63_000);
  });

  it('suspects RAM only with a reason', async () => {
    const { measured } = await calibrateModel(DEFAULT_HDD, { writes: false, durationMs: 2000 });
    const written = { ...measured, blankShare: 0 };
    const disk = { sizeBytes: 4 * GIB, direct: true };
    expect(ramWarnings(written, disk)).toEqual([]);
    expect(ramWarnings(written, { ...disk, direct: false })).toEqual([expect.stringContaining('page cache')]);
    expect(ramWarnings(written, { ...disk, sizeBytes: 64 * MIB })).toEqual([expect.stringContaining('64 MiB fits')]);
    expect(ramWarnings({ ...written, blankShare: 0.9 }, disk)).toEqual([expect.stringContaining('90% of the reads')]);
    const ram = await calibrateModel({ ...DEFAULT_SSD, readAccessMs: 0.002 }, { writes: false, durationMs: 100 });
    expect(ramWarnings({ ...ram.measured, blankShare: 0 }, disk)).toEqual([expect.stringContaining('faster than')]);
  });
});
