import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../src/base/units.js';
import { SSD_POLICIES } from '../../../src/policies/registry.js';
import { filled, PAGE, withEngine } from '../rig.js';
import { scattered, walk } from './support.js';

const BLOCK = 4 * KIB;

/** An engine with a source that answers each unexpected miss with the pages that `guess` names. */
function withGuesses(guess, body, options = {}) {
  const onMiss = ({ key }, _position, isExpected) => {
    const offsets = isExpected ? undefined : guess(key * BLOCK);
    const parts = [offsets?.map((offsetBytes) => ({ key: offsetBytes / BLOCK, blocks: PAGE / BLOCK }))];
    return offsets && { source: 'index', more: async () => parts.pop() };
  };
  return withEngine({ memoryBytes: 32 * MIB, morePredictors: () => [{ onMiss }], ...options }, body);
}

const following = (trail) => (offsetBytes) => (offsetBytes === trail[0] ? trail.slice(1) : undefined);

test('a trail is read once, in sorted batches, and only what a client takes reaches the SSD', () => {
  const trail = scattered(3000, 1);
  return withGuesses(following(trail), async (rig) => {
    await walk(rig, trail.slice(0, 1500));
    await rig.wait(10_000);
    const offsets = rig.disk.all('read').map((read) => read.offsetBytes);
    expect(new Set(offsets).size).toBe(offsets.length);
    expect(offsets.filter((offsetBytes, index) => offsetBytes < offsets[index - 1]).length).toBeLessThan(20);
    const { readAhead, admittedBlocks, prefetchedBlocks } = rig.status();
    expect(readAhead.index).toEqual({ fetchedBlocks: prefetchedBlocks, usedBlocks: 2 * 1499, wastedBlocks: 0 });
    expect(prefetchedBlocks).toBeGreaterThan(2 * 1500);
    expect(admittedBlocks).toBe(2 * 1500);
  });
});

test('a query that has ended soon leaves all the room to the next', () => {
  const trails = [1, 2].map((seed) => scattered(2000, seed, 64 * MIB).map((offset) => offset + seed * 64 * MIB));
  const guess = (offsetBytes) => following(trails[0])(offsetBytes) ?? following(trails[1])(offsetBytes);
  const body = async (rig) => {
    const firstMs = await walk(rig, trails[0].slice(0, 1000));
    await rig.wait(1000);
    // By chance, the next query starts with a page that the last was about to read.
    await rig.read(trails[0][1001]);
    expect(await walk(rig, trails[1].slice(0, 1000))).toBeLessThan(1.07 * firstMs);
  };
  return withGuesses(guess, body, { memoryBytes: 2 * MIB });
});

test("what is fetched around other clients' misses does not push out a batch that waits", () => {
  const trail = scattered(9, 1);
  const wide = (context) =>
    Object.assign(SSD_POLICIES.lru(context), {
      admit: () => false,
      fetchAround: ({ key }) => (key * BLOCK >= 256 * MIB ? { key, blocks: 32 } : undefined),
    });
  const body = async (rig) => {
    await rig.read(trail[0]);
    await rig.wait(500);
    // Twice the RAM tier.
    for (let miss = 0; miss < 32; miss++) await rig.read((300 + 7 * miss) * MIB);
    await walk(rig, trail.slice(1));
    expect(rig.status().readAhead.index).toMatchObject({ usedBlocks: 16, wastedBlocks: 0 });
  };
  return withGuesses(following(trail), body, { memoryBytes: 2 * MIB, createSsdPolicy: wide });
});

test('nothing is fetched around a miss that a trail expected', () => {
  const trail = scattered(9, 1);
  const wide = (context) =>
    Object.assign(SSD_POLICIES.lru(context), { fetchAround: ({ key }) => ({ key, blocks: 32 }) });
  const body = async (rig) => {
    await rig.read(trail[0]);
    await rig.wait(500);
    await rig.engine.discard(0, 'clean');
    await walk(rig, trail.slice(1));
    expect(rig.status()).toMatchObject({ readMisses: 9, readAhead: { around: { fetchedBlocks: 30 } } });
  };
  return withGuesses(following(trail), body, { createSsdPolicy: wide });
});

test('six queries at once share a small RAM tier, and lose little of what is read for them', () => {
  const trails = [1, 2, 3, 4, 5, 6].map((seed) => scattered(600, seed, 64 * MIB).map((at) => at + seed * 64 * MIB));
  const guess = (offsetBytes) => trails.find(([first]) => first === offsetBytes)?.slice(1);
  const body = async (rig) => {
    await Promise.all(trails.map((trail) => walk(rig, trail)));
    const { fetchedBlocks, usedBlocks } = rig.status().readAhead.index;
    expect(usedBlocks).toBeGreaterThan(0.95 * Math.max(fetchedBlocks, 2 * 6 * 600));
  };
  return withGuesses(guess, body, { memoryBytes: 2 * MIB });
});

test('neighbours are merged', () => {
  const trail = [100, 7, 3, 5, 1, 2, 8, 4, 6].map((page) => page * PAGE);
  return withGuesses(following(trail), async (rig) => {
    await walk(rig, trail);
    expect(rig.disk.all('read').map((read) => read.lengthBytes / PAGE)).toEqual([1, 8]);
  });
});

test("another client's miss waits for a few of a batch's reads, and the batch still ends", () => {
  const trail = scattered(2500, 1);
  return withGuesses(following(trail), async (rig) => {
    let isWalking = true;
    const waitsMs = [];
    async function otherClient(seed) {
      for (const offsetBytes of scattered(20_000, seed)) {
        if (isWalking) waitsMs.push(await walk(rig, [offsetBytes + 512 * MIB]));
      }
    }
    const others = [2, 3].map(otherClient);
    await walk(rig, trail);
    isWalking = false;
    await Promise.all(others);
    expect(Math.max(...waitsMs)).toBeLessThan(200);
    expect(rig.status().readAhead.index.usedBlocks).toBeGreaterThan(0.99 * 2 * trail.length);
  });
});

test('a source that is always wrong costs under 1% after its first tries, and all it read is counted as wasted', () => {
  let seed = 100;
  const guess = () => scattered(8, seed++).map((offsetBytes) => offsetBytes + 512 * MIB);
  return withGuesses(
    guess,
    async (rig) => {
      await walk(rig, scattered(5000, 1));
      await rig.wait(70_000);
      const { fetchedBlocks, usedBlocks, wastedBlocks } = rig.status().readAhead.index;
      expect(rig.disk.usage.reads).toBeLessThan(128 + 1.01 * 5000);
      expect(fetchedBlocks).toBeGreaterThan(2 * 128);
      expect(usedBlocks).toBe(0);
      expect(wastedBlocks).toBeGreaterThan(0.8 * fetchedBlocks);
    },
    { memoryBytes: 2 * MIB },
  );
});

test('a throttled source comes back for a trail that is right', () => {
  const trail = scattered(2000, 1);
  let seed = 100;
  const guess = (offsetBytes) => (offsetBytes >= 512 * MIB ? scattered(8, seed++) : following(trail)(offsetBytes));
  return withGuesses(guess, async (rig) => {
    await walk(
      rig,
      scattered(300, 2).map((offsetBytes) => offsetBytes + 512 * MIB),
    );
    await walk(rig, trail);
    expect(rig.status().readAhead.index.usedBlocks).toBeGreaterThan(0.9 * 2 * trail.length);
  });
});

test('fetching around misses stops when it does not pay', async () => {
  const fetchAround = ({ key }) => ({ key, blocks: 256 });
  const createSsdPolicy = (context) => Object.assign(SSD_POLICIES.lru(context), { fetchAround });
  await withEngine({ createSsdPolicy, cacheBytes: 2 * MIB, volumeBytes: 8192 * MIB }, async (rig) => {
    await walk(rig, scattered(2000, 1, 8000 * MIB));
    expect(rig.disk.all('read').filter((read) => read.lengthBytes > PAGE).length).toBeLessThan(250);
    expect(rig.status().readAhead.around.wastedBlocks).toBeGreaterThan(100 * 254);
  });
});

test.each([true, false])('a stream is read ahead and counted if the setting is %s', (readAhead) =>
  withEngine({ memoryBytes: 16 * MIB, settings: { readAhead } }, async (rig) => {
    const offsets = Array.from({ length: 128 }, (_, step) => step * 128 * KIB);
    await walk(rig, offsets, 128 * KIB);
    const { readAhead: counters, prefetchedBlocks } = rig.status();
    expect(counters.stream.fetchedBlocks).toBe(prefetchedBlocks);
    expect(counters.stream.usedBlocks * BLOCK > 14 * MIB).toBe(readAhead);
    expect(rig.disk.usage.readBytes).toBe(16 * MIB + (prefetchedBlocks - counters.stream.usedBlocks) * BLOCK);
  }),
);

test('a write that overtakes a batch is what the client reads', () => {
  const trail = scattered(9, 1);
  return withGuesses(following(trail), async (rig) => {
    await rig.read(trail[0]);
    await Promise.all(trail.slice(1).map((offsetBytes) => rig.write(offsetBytes, 7)));
    await rig.engine.drain();
    await rig.engine.discard(0, 'clean');
    expect(rig.status().readAhead.index.fetchedBlocks).toBe(2 * 8);
    for (const offsetBytes of trail.slice(1)) expect(await rig.read(offsetBytes)).toEqual(filled(7));
  });
});
