import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IoError } from '../../../src/base/errors.js';
import { KIB, MIB } from '../../../src/base/units.js';
import { SampledDevice } from '../../../src/daemon/identity/sampled-device.js';
import { compareSamples, takeSamples, ZERO_SECTOR_CHECKSUM } from '../../../src/daemon/identity/samples.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';

const filled = (value, lengthBytes = 4 * KIB) => Buffer.alloc(lengthBytes, value);
const findMismatch = async (device, samples) => (await compareSamples(device, samples)).mismatch;

async function sampled(device = new MemoryDevice(4 * MIB)) {
  const stored = { samples: [], fails: false };
  const volume = new SampledDevice(device, [], async (samples) => {
    if (stored.fails) throw new Error('disk full');
    stored.samples = samples;
  });
  await volume.resample();
  return { device, volume, stored };
}

test('both versions match until a flush, and then only the new one', async () => {
  const { device, volume, stored } = await sampled();
  await volume.write(0, filled(1));
  const untouched = new MemoryDevice(4 * MIB);
  expect(await findMismatch(untouched, stored.samples)).toBeUndefined();
  await volume.flush();
  await volume.saved();
  expect(await findMismatch(device, stored.samples)).toBeUndefined();
  expect(await findMismatch(untouched, stored.samples)).toMatchObject({ offsetBytes: 0 });
});

test('a sector rewritten many times keeps its record small, and is watched again after a flush', async () => {
  const { device, volume, stored } = await sampled();
  for (let value = 1; value < 100; value++) await volume.write(1024, filled(value, 512));
  expect(stored.samples[0].sectors[2]).toBeNull();
  await volume.flush();
  await volume.saved();
  await device.write(1024, filled(98, 512));
  expect(await findMismatch(device, stored.samples)).toBeDefined();
});

test('a write that cannot be recorded does not go down, and others do', async () => {
  const { device, volume, stored } = await sampled();
  stored.fails = true;
  await expect(volume.write(0, filled(1))).rejects.toMatchObject({ code: 'EIO' });
  await volume.write(8 * KIB, filled(1));
  expect(await findMismatch(device, stored.samples)).toBeUndefined();
  stored.fails = false;
  await volume.write(0, filled(1));
  expect(await findMismatch(device, stored.samples)).toBeUndefined();
});

test('a volume that is away does not come to match any disk, however often it is written to', async () => {
  const { device, volume, stored } = await sampled();
  const fail = () => Promise.reject(new IoError('EIO', 'away'));
  Object.assign(device, { read: fail, write: fail, flush: fail });
  for (let value = 1; value < 20; value++) await expect(volume.write(0, filled(value))).rejects.toThrow('away');
  await expect(volume.flush()).rejects.toThrow('away');
  expect(stored.samples[0].sectors[0]).toHaveLength(2);

  for (const name of ['read', 'write', 'flush']) delete device[name];
  await volume.write(0, filled(30));
  await volume.flush();
  await volume.saved();
  expect(stored.samples[0].sectors[0]).toHaveLength(1);
});

const step = fc.record({
  kind: fc.constantFrom('write', 'write', 'zero', 'flush'),
  sector: fc.nat(2),
  sectors: fc.integer({ min: 1, max: 2 }),
  value: fc.integer({ min: 1, max: 3 }),
});

test('in any order of completion, with any failures, the store allows all that a power cut could leave', async () => {
  const property = fc.asyncProperty(
    fc.scheduler(),
    fc.array(step, { maxLength: 25, size: 'max' }),
    fc.infiniteStream(fc.nat(9)),
    async (scheduler, [...steps], dice) => {
      // For each sector, the writes that could be what survives. A flush retires those that a safe write followed.
      const survivors = Array.from({ length: 4 }, () => [{ checksum: ZERO_SECTOR_CHECKSUM, start: 0, end: 0 }]);
      let samples = await takeSamples(new MemoryDevice(4 * KIB));
      let time = 0;
      let unallowed = 0;
      const check = () =>
        survivors.forEach((writes, sector) => {
          unallowed += writes.filter(({ checksum }) => samples[0].sectors[sector]?.includes(checksum) === false).length;
        });
      const turn = async () => {
        await scheduler.schedule(Promise.resolve());
        return dice.next().value !== 0;
      };
      const disk = {
        sizeBytes: 4 * KIB,
        read: async () => {},
        writeZeroes: (offsetBytes, lengthBytes) => disk.write(offsetBytes, filled(0, lengthBytes)),
        async write(offsetBytes, data) {
          const write = { checksum: crc32(data.subarray(0, 512)), start: ++time, end: Infinity, safe: true };
          for (let at = 0; at < data.length; at += 512) survivors[(offsetBytes + at) / 512].push(write);
          check();
          const succeeds = await turn();
          Object.assign(write, { end: ++time, safe: write.safe && succeeds });
          if (!succeeds) throw new Error('write failed');
        },
        async flush() {
          const start = ++time;
          if (!(await turn())) {
            for (const write of survivors.flat()) write.safe = false;
            throw new Error('flush failed');
          }
          survivors.forEach((writes, sector) => {
            const covered = writes.filter((write) => write.safe && write.end < start);
            survivors[sector] = writes.filter((write) => !covered.some((later) => later.start > write.end));
          });
        },
      };
      const volume = new SampledDevice(disk, samples, async (saved) => {
        // A save that fails may still have been stored.
        const succeeds = await turn();
        if (succeeds || dice.next().value < 5) samples = saved;
        check();
        if (!succeeds) throw new Error('save failed');
      });
      const run = ({ kind, sector, sectors, value }) => {
        if (kind === 'flush') return volume.flush();
        if (kind === 'zero') return volume.writeZeroes(sector * 512, sectors * 512);
        return volume.write(sector * 512, filled(value, sectors * 512));
      };
      const client = async () => {
        while (steps.length > 0) await run(steps.shift()).catch(() => {});
      };
      await scheduler.waitFor(Promise.all([client(), client(), client()]).then(() => volume.saved()));
      expect(unallowed).toBe(0);
    },
  );
  await fc.assert(property, { numRuns: 1500, seed: 1 });
});
