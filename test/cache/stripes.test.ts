import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { NOMINAL_COSTS } from '../../src/cache/volume/costs.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { filled, PAGE, withEngine } from './rig.js';

const CHUNK = 64 * KIB;
const STRIPE = 5 * CHUNK;
/** The volume is a partition that starts one chunk before the end of a stripe. */
const RAID5 = { chunkBytes: CHUNK, dataDisks: 5, parityDisks: 1, offsetBytes: 4 * CHUNK };
/** This stripe straddles two of the cleaner's windows. */
const START = CHUNK + 12 * STRIPE;

const writesOf = (rig) => rig.disk.all('write').map(({ offsetBytes, lengthBytes }) => [offsetBytes, lengthBytes]);

/** Leaves a stripe of ones in the cache, with its first `dirtyBytes` overwritten by twos. */
async function partlyDirty(rig, dirtyBytes = 3 * CHUNK) {
  await rig.write(START, 1, STRIPE);
  await rig.engine.drain();
  await rig.write(START, 2, dirtyBytes);
  rig.disk.operations.length = 0;
}

test('a stripe is completed from clean blocks, which stay clean and as they were', () =>
  withEngine({ stripes: RAID5 }, async (rig) => {
    await partlyDirty(rig);
    const { cleanedBlocks } = rig.status();
    await rig.engine.drain();
    expect(writesOf(rig)).toEqual([[START, STRIPE]]);
    expect(await rig.atHome(START, STRIPE)).toEqual(Buffer.concat([filled(2, 3 * CHUNK), filled(1, 2 * CHUNK)]));
    expect(rig.status()).toMatchObject({ dirtyBlocks: 0, cachedBlocks: 80, cleanedBlocks: cleanedBlocks + 48 });
  }));

test.each([
  ['without parity', { ...RAID5, parityDisks: 0 }, 3 * CHUNK, () => {}],
  ['when little of it is dirty', RAID5, PAGE, () => {}],
  ['when blocks straddle stripes', { ...RAID5, offsetBytes: 4 * CHUNK - 512 }, 3 * CHUNK, () => {}],
  ['over a trimmed range', RAID5, 3 * CHUNK, (rig) => rig.engine.volume(0).trim(START + 4 * CHUNK, PAGE)],
])('no stripe is completed %s', (_, stripes, dirtyBytes, disturb) =>
  withEngine({ stripes }, async (rig) => {
    await partlyDirty(rig, dirtyBytes);
    await disturb(rig);
    await rig.engine.drain();
    expect(writesOf(rig)).toEqual([[START, dirtyBytes]]);
  }),
);

test('a bad clean copy is not written, and does not fail the drain', () =>
  withEngine({ stripes: RAID5 }, async (rig) => {
    await rig.write(START, 1, STRIPE);
    await rig.engine.drain();
    await rig.ssd.content.write(0, filled(9, rig.ssd.sizeBytes));
    await rig.write(START, 2, 3 * CHUNK);
    await rig.engine.drain();
    expect(await rig.atHome(START + 3 * CHUNK, 2 * CHUNK)).toEqual(filled(1, 2 * CHUNK));
    expect(rig.alarms()).toEqual([]);
  }));

test("a client's write to the volume waits for the clean blocks that would overwrite it", () =>
  withEngine({ stripes: RAID5 }, async (rig) => {
    await partlyDirty(rig);
    const { write } = rig.disk;
    let overwriting: Promise<void> | undefined;
    rig.disk.write = async (offsetBytes, data) => {
      if (data.length === STRIPE) {
        overwriting = rig.write(START + 4 * CHUNK, 3);
        await rig.wait(500);
      }
      await write(offsetBytes, data);
    };
    await rig.engine.drain();
    await overwriting;
    expect(await rig.atHome(START + 4 * CHUNK)).toEqual(filled(3));
  }));

test('writes and batches end where stripes do, so that each batch reaches every spindle', () =>
  withEngine({ stripes: RAID5, cacheBytes: 64 * MIB }, async (rig) => {
    await rig.write(CHUNK, 1, 7 * STRIPE);
    await rig.engine.drain();
    expect(writesOf(rig)).toEqual([
      [CHUNK, 4 * STRIPE],
      [CHUNK + 4 * STRIPE, 3 * STRIPE],
    ]);
    for (let page = 0; page < 120; page += 3) await rig.write(CHUNK + 100 * STRIPE + page * PAGE, 1);
    rig.disk.operations.length = 0;
    await rig.engine.drain();
    const firstBatch = rig.disk.operations.findIndex(({ name }) => name === 'flush');
    // Two stripes hold 27 of them.
    expect(firstBatch).toBe(27);
  }));

test('near the dirty limit whole stripes go first, and scattered blocks wait', () =>
  withEngine({ stripes: RAID5, settings: { dirtyLimit: 0.2 } }, async (rig) => {
    for (let stripe = 0; stripe < 4; stripe++) await rig.write(CHUNK + stripe * STRIPE, 1);
    await rig.write(CHUNK + 4 * STRIPE, 1, 7 * STRIPE);
    await rig.wait(5000);
    expect(rig.status().dirtyBlocks).toBe(8);
  }));

test('what is fetched around a miss stays in its chunk', () => {
  const greedy = (context) =>
    Object.assign(SSD_POLICIES.lru(context), { fetchAround: ({ key }) => ({ key: key - 100, blocks: 200 }) });
  return withEngine({ stripes: RAID5, createSsdPolicy: greedy }, async (rig) => {
    await rig.read(50 * CHUNK + PAGE);
    expect(rig.disk.all('read')).toMatchObject([{ offsetBytes: 50 * CHUNK, lengthBytes: CHUNK }]);
  });
});

test.each([
  ['one disk', undefined, 1],
  ['an array', { ...RAID5, dataDisks: 3, offsetBytes: 2 * CHUNK }, 3],
])('a scan of %s comes to read whole stripes, with 70% of the time for data after a far seek', (_, stripes, spindles) =>
  withEngine({ stripes, memoryBytes: 160 * MIB }, async (rig) => {
    let reads = [];
    for (let offsetBytes = 0; offsetBytes < 24 * spindles * MIB; offsetBytes += MIB / 4) {
      await rig.read(offsetBytes, MIB / 4);
      if (rig.disk.all('read').length > 0) reads = rig.disk.operations.splice(0);
    }
    const [{ offsetBytes }] = reads;
    const lengthBytes = reads.reduce((sum, read) => sum + read.lengthBytes, 0);
    const transferMs = lengthBytes / spindles / DEFAULT_HDD.bytesPerMs;
    expect(transferMs / (transferMs + 1.5 * NOMINAL_COSTS.backingReadMs)).toBeGreaterThan(0.69);
    expect(Math.max(...reads.map((read) => read.lengthBytes))).toBeLessThanOrEqual(16 * MIB);
    if (stripes) expect([(offsetBytes - CHUNK) % (3 * CHUNK), lengthBytes % (3 * CHUNK)]).toEqual([0, 0]);
  }),
);
