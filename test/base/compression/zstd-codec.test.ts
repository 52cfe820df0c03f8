import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { ZstdCodec, zstdCodec } from '../../../src/base/compression/zstd-codec.js';
import { Random } from '../../../src/base/random.js';
import { ProcessorWatch } from '../../../src/base/system/processor-watch.js';
import { KIB } from '../../../src/base/units.js';
import { needsCodec } from '../../support/codec.js';
import { rowBytes } from '../../support/pages.js';

const codec = zstdCodec();

async function packOf(plain, urgency = 'optional') {
  const pack = Buffer.alloc(plain.length * 0.75);
  expect(await codec.compress(plain, pack, urgency)).toBeGreaterThan(0);
  return pack;
}

describe.each([
  ['the addon', codec],
  ['JavaScript', new ZstdCodec(undefined)],
])('decompressing in %s', (_, decoder) => {
  test('gives back packs of every size, many at once', async (context) => {
    needsCodec(context);
    const roundTrip = async (_, index) => {
      const plain = rowBytes([8, 12, 16, 32, 64][index % 5] * KIB, index + 1);
      const into = Buffer.alloc(plain.length);
      const pack = await packOf(plain, index % 2 ? 'background' : 'optional');
      return (await decoder.decompress(pack, into)) && into.equals(plain);
    };
    expect(new Set(await Promise.all(Array.from({ length: 40 }, roundTrip)))).toEqual(new Set([true]));
  });

  test('never throws or writes past its buffer, whatever the damage', async (context) => {
    needsCodec(context);
    const [random, sound] = [new Random(1), await packOf(rowBytes(8 * KIB))];
    let refusals = 0;
    for (let round = 0; round < 400; round++) {
      const [pack, room] = [Buffer.from(sound), Buffer.alloc(9 * KIB, 0xee)];
      pack[random.below(random.pick([16, 200, 3000]))] ^= 1 << random.below(8);
      if (!(await decoder.decompress(pack, room.subarray(0, 8 * KIB)))) refusals++;
      expect(room.subarray(8 * KIB).equals(Buffer.alloc(KIB, 0xee))).toBe(true);
    }
    expect(refusals).toBeGreaterThan(100);
    expect(await decoder.decompress(sound, Buffer.alloc(16 * KIB))).toBe(false);
  });
});

test('more jobs than the addon has places for all finish', async (context) => {
  needsCodec(context);
  const [plain, into] = [rowBytes(8 * KIB), Buffer.alloc(8 * KIB)];
  const pack = await packOf(plain);
  const results = await Promise.all(Array.from({ length: 2500 }, () => codec.decompress(pack, Buffer.from(into))));
  expect(new Set(results)).toEqual(new Set([true]));
});

test('what does not fit is left alone', async (context) => {
  needsCodec(context);
  expect(await codec.compress(randomBytes(8 * KIB), Buffer.alloc(4 * KIB), 'optional')).toBe(0);
});

test('a glance tells zeroes and noise from rows', () => {
  const nearlyZeroes = Buffer.alloc(4 * KIB).fill(1, 1, 2);
  const noise = Buffer.from(
    Array.from(
      { length: 4 * KIB },
      (
        (random) => () =>
          random.below(256)
      )(new Random(1)),
    ),
  );
  const blocks = [Buffer.alloc(4 * KIB), nearlyZeroes, Buffer.alloc(4 * KIB, 7), rowBytes(4 * KIB), noise];
  expect(blocks.map((block) => codec.judge(block))).toEqual([
    'zeroes',
    'compressible',
    'compressible',
    'compressible',
    'noise',
  ]);
});

test('writes go uncompressed on a busy host, unless the database is waiting for its disks, or behind a backlog', () => {
  const zstd = { threads: 1, backlogBytes: [0, 0, 0] };
  const busy = new ZstdCodec(zstd, { isShort: () => true });
  const willing = () => ['optional', 'saves-seeks', 'background'].filter((urgency) => busy.isWilling(urgency));
  expect(willing()).toEqual(['saves-seeks', 'background']);
  zstd.backlogBytes.fill(2 ** 30);
  expect(willing()).toEqual([]);
});

test.each([
  ['no idle time', { idleTicks: 2, throttles: 0 }],
  ['a spent quota', { idleTicks: 100, throttles: 1 }],
])('the processor is short after three seconds of %s, and no longer once that ends', (_, busy) => {
  const use = { idleTicks: 0, allTicks: 0, throttles: 0 };
  const watch = new ProcessorWatch(() => ({ ...use }));
  const verdicts = [busy, busy, busy, busy, { idleTicks: 100, throttles: 0 }].map((second, index) => {
    use.allTicks += 200;
    use.idleTicks += second.idleTicks;
    use.throttles += second.throttles;
    return watch.isShort(1000 * index);
  });
  expect(verdicts).toEqual([false, false, false, true, false]);
});
