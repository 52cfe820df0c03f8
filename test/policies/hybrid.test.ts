import { describe, expect, test } from 'vitest';
import { blockKey } from '../../src/base/io/block-key.js';
import { Random } from '../../src/base/random.js';
import { GhostTable } from '../../src/policies/hybrid/ghost-table.js';
import { policyMemoryBytes } from '../../src/policies/registry.js';
import { accessTo, COSTS, PolicyCache, share } from '../support/policy-cache.js';

const CAPACITY = 2000;
const FAR = 2 ** 30;

/** Puts each block in an extent and a region of its own, so that only its own history can speak for it. */
const scattered = (index: number) => index * 1031;

function zipf(random: Random, items: number) {
  return Math.floor(items ** random.next());
}

function hybrid({ fetchesAround = false, capacity = CAPACITY } = {}) {
  const cache = new PolicyCache('hybrid', capacity);
  cache.fetchesAround = fetchesAround;
  return cache;
}

/** The hit ratio of a workload under each policy. */
function compare(headers: string[], steps: number, keyAt: (step: number, random: Random) => number) {
  return headers.map((name) => {
    const [cache, random] = [new PolicyCache(name, CAPACITY), new Random(1)];
    return share(steps, (step) => cache.read(keyAt(step, random)));
  });
}

describe('adapts', () => {
  test('to frequency, without any spatial locality', () => {
    const [ours, ...others] = compare(['hybrid', 'lru', 'arc', 's3fifo'], 60_000, (_, random) =>
      scattered(zipf(random, 100_000)),
    );
    expect(ours).toBeGreaterThan(Math.max(...others) - 0.005);
  });

  test('to recency, when the hot set slides', () => {
    const [ours, lru] = compare(['hybrid', 'lru'], 60_000, (step, random) =>
      scattered(Math.floor(step / 5) + random.below(1500)),
    );
    expect(1 - ours).toBeLessThan((1 - lru) * 1.1);
  });

  test('to a hot set that jumps', () => {
    const [ours, lru] = compare(['hybrid', 'lru'], 80_000, (step, random) =>
      scattered(Math.floor(step / 20_000) * 5000 + random.below(1600)),
    );
    expect(ours).toBeGreaterThan(lru - 0.03);
  });

  test('to a loop that is larger than the cache', () => {
    const [ours, lru] = compare(['hybrid', 'lru'], 60_000, (step) => scattered((step * 7) % 3001));
    expect(lru).toBe(0);
    expect(ours).toBeGreaterThan(0.45);
  });

  test('to warm extents, where blocks have too little history of their own', () => {
    const [ours, ...others] = compare(['hybrid', 'arc', 's3fifo'], 30_000, (_, random) =>
      random.chance(0.3) ? random.below(1900) : FAR + random.below(30_000),
    );
    expect(ours).toBeGreaterThan(Math.max(...others) + 0.02);
  });
});

describe('keeps the hot set', () => {
  const HOT = 1500;

  function warmed() {
    const [cache, random] = [hybrid(), new Random(1)];
    share(20_000, () => cache.read(scattered(random.below(HOT))));
    return cache;
  }
  const hotShare = (cache: PolicyCache) => share(HOT, (index) => cache.has(scattered(index)));

  test.each([
    ['a sequential scan', (step: number) => [FAR + step * 8, { blocks: 8, sequential: true }] as const],
    ['a scan that is not seen as one', (step: number) => [FAR + scattered(step), {}] as const],
    ['a log', (step: number) => [FAR + step * 2, { blocks: 2, cause: 'write' }] as const],
  ])('through %s of ten times the cache', (_, requestAt) => {
    const cache = warmed();
    for (let step = 0; step < 10 * CAPACITY; step++) cache.read(...requestAt(step));
    expect(hotShare(cache)).toBeGreaterThan(0.9);
  });

  test('after a restart', () => {
    const [cache, random] = [hybrid(), new Random(1)];
    for (let index = 0; index < CAPACITY; index++) cache.insert(accessTo(scattered(index), { cause: 'recovery' }));
    const hitRatio = share(5000, (step) => {
      cache.read(FAR + scattered(step));
      return cache.read(scattered(random.below(CAPACITY)));
    });
    expect(hitRatio).toBeGreaterThan(0.85);
  });

  test('and still admits every write, and no scan', () => {
    const { policy } = warmed();
    expect(policy.admit(accessTo(FAR, { cause: 'write', sequential: true, hint: { priority: 6 } }), true)).toBe(true);
    expect(policy.admit(accessTo(FAR, { sequential: true }), false)).toBe(false);
    expect(policy.admit(accessTo(FAR, { hint: { kind: 'temporary' } }), false)).toBe(false);
  });
});

describe('shares the cache', () => {
  /** Reads two sets, each as large as the cache, and returns the share of the cache that the first gets. */
  function firstShare(read: (cache: PolicyCache, set: number, key: number) => void, firstChance = 0.5) {
    const [cache, random] = [hybrid(), new Random(1)];
    for (let step = 0; step < 30_000; step++) {
      const set = random.chance(firstChance) ? 0 : 1;
      read(cache, set, blockKey(set, scattered(random.below(CAPACITY))));
    }
    return share(CAPACITY, (index) => cache.has(scattered(index)));
  }

  test('in favour of a slower volume', () => {
    const costs = [{ ...COSTS, backingReadMs: 40 }, COSTS];
    expect(firstShare((cache, set, key) => cache.read(key, { costs: costs[set] }))).toBeGreaterThan(0.8);
  });

  test('in favour of a higher priority', () => {
    const read = (cache: PolicyCache, set: number, key: number) => cache.read(key, { hint: { priority: [2, 5][set] } });
    expect(firstShare(read)).toBeGreaterThan(0.7);
  });

  test('against a higher priority that is hardly read', () => {
    const read = (cache: PolicyCache, set: number, key: number) => cache.read(key, { hint: { priority: [2, 5][set] } });
    expect(firstShare(read, 0.05)).toBeLessThan(0.2);
  });

  test('in favour of blocks that take less room', () => {
    const read = (cache: PolicyCache, _: number, key: number) => {
      cache.roomOf = (it) => (it < blockKey(1, 0) ? 0.5 : 1.5);
      cache.read(key);
    };
    expect(firstShare(read)).toBeGreaterThan(0.8);
  });

  test('by what it learns of write hints', () => {
    const readBackRatio = (isHinted: boolean) => {
      const cache = hybrid();
      return share(12_000, (step) => {
        cache.write(scattered(2 * step), isHinted ? { hint: { writeType: 'replacement' } } : {});
        cache.write(scattered(2 * step + 1), isHinted ? { hint: { writeType: 'recoverability' } } : {});
        return step >= 1500 && cache.read(scattered(2 * (step - 1500)));
      });
    };
    expect(readBackRatio(true)).toBeGreaterThan(readBackRatio(false) + 0.15);
  });

  test('by what it learns of a kind', () => {
    // Both kinds are written once to fresh places. Only one is read back.
    const readBackRatio = (isHinted: boolean) => {
      const cache = hybrid();
      return share(20_000, (step) => {
        cache.write(scattered(2 * step), isHinted ? { hint: { kind: 'temporary' } } : {});
        cache.write(scattered(2 * step + 1), isHinted ? { hint: { kind: 'undo' } } : {});
        return step >= 1500 && cache.read(scattered(2 * (step - 1500)));
      });
    };
    expect(readBackRatio(true)).toBeGreaterThan(readBackRatio(false) + 0.15);
  });
});

test('keeps and evicts pages whole', () => {
  const [cache, random] = [hybrid(), new Random(1)];
  for (let step = 0; step < 20_000; step++) cache.read(zipf(random, 5000) * 4, { blocks: 4 });
  const torn = [...cache.entryOf.keys()].filter((key) => !cache.has(key ^ 1) || !cache.has(key ^ 2));
  expect(torn.length).toBeLessThan(CAPACITY / 100);
});

test('of blocks that nobody reads, evicts the clean before the dirty', () => {
  const cache = hybrid();
  for (let step = 0; step < 5 * CAPACITY; step++) cache.write(scattered(step));
  for (const [index, key] of [...cache.dirtyKeys].entries()) if (index % 2 === 0) cache.dirtyKeys.delete(key);
  const dirty = new Set(cache.dirtyKeys);
  expect(share(CAPACITY / 4, () => dirty.has(cache.evict()))).toBeLessThan(0.1);
});

test('evicts a run in the order of the disk', () => {
  const cache = hybrid();
  cache.write(100, { blocks: 8 });
  expect(Array.from({ length: 8 }, () => cache.evict())).toEqual([100, 101, 102, 103, 104, 105, 106, 107]);
});

describe('fetches around', () => {
  test('a miss in a warm extent', () => {
    const [cache, random] = [hybrid({ fetchesAround: true }), new Random(1)];
    const hitRatio = share(40_000, (step) => cache.read(Math.floor(step / 2000) * 4096 + random.below(1024)));
    // Without it, a block's first read misses: 44% of reads.
    expect(hitRatio).toBeGreaterThan(0.85);
  });

  test('until that stops paying', () => {
    const [cache, random] = [hybrid({ fetchesAround: true }), new Random(1)];
    share(10_000, (step) => cache.read(Math.floor(step / 2000) * 4096 + random.below(1024)));
    const sparse = () => cache.read(FAR + zipf(random, 50_000) * 640);
    share(10_000, sparse);
    cache.prefetchedBlocks = 0;
    share(10_000, sparse);
    expect(cache.prefetchedBlocks).toBeLessThan(500);
  });

  test('only a little while nothing that it fetches is stored', () => {
    const [{ policy }, random] = [hybrid(), new Random(1)];
    let extraBlocks = 0;
    for (let step = 0; step < 2000; step++) {
      const miss = accessTo(random.below(100_000));
      policy.observe?.(miss);
      policy.miss?.(miss.key, miss, false);
      extraBlocks += (policy.fetchAround?.(miss)?.blocks ?? 1) - 1;
    }
    expect(extraBlocks).toBeLessThan(2 * 2000);
  });

  test('no further than short range scans go', () => {
    const [cache, random] = [hybrid({ fetchesAround: true }), new Random(1)];
    for (let scan = 0; scan < 5000; scan++) {
      const key = random.below(1e6) * 64;
      cache.read(key, { blocks: 4 });
      for (const next of [key + 4, key + 8]) cache.touch(accessTo(next, { blocks: 4 }), true);
    }
    const miss = accessTo(FAR, { blocks: 4 });
    cache.touch(miss);
    expect(cache.policy.fetchAround?.(miss)).toEqual({ key: FAR, blocks: 12 });
  });
});

describe('writes to the SSD', () => {
  function timesLru(capacity: number, steps: number, keyAt: (step: number, random: Random) => number) {
    const [ours, lru] = ['hybrid', 'lru'].map((name) => {
      const [cache, random] = [new PolicyCache(name, capacity), new Random(1)];
      cache.fetchesAround = true;
      share(steps, (step) => cache.read(keyAt(step, random), { blocks: 2 }));
      return cache.storedBlocks;
    });
    return ours / lru;
  }

  test('little more than LRU where fetching around gains nothing', () => {
    expect(timesLru(1000, 6000, (_, random) => 2 * random.below(200_000))).toBeLessThan(1.4);
  });

  const keyAt = (step: number, random: Random) => Math.floor(step / 100) * 4096 + 2 * random.below(400);

  test.each([1200, 20_000])('at most twice what LRU does, over %i reads of which a few are neighbours', (steps) => {
    expect(timesLru(CAPACITY, steps, keyAt)).toBeLessThan(2.05);
  });

  test('at most one fill of the cache more than was asked for, early on', () => {
    const cache = new PolicyCache('hybrid', CAPACITY);
    const random = new Random(1);
    cache.fetchesAround = true;
    for (let step = 0; step < 400; step++) cache.read(keyAt(step, random), { blocks: 2 });
    expect(cache.storedBlocks).toBeLessThanOrEqual(CAPACITY + 2 * 400);
  });
});

test('takes at most 9 bytes a block when the cache holds twice its slots', () => {
  expect(policyMemoryBytes('hybrid', 1000, 2000) / 2000).toBeLessThanOrEqual(9);
});

test('ghosts draw the keys that were put, on any volume', () => {
  const [ghosts, random] = [new GhostTable(4096), new Random(1)];
  const keys = Array.from({ length: 50 }, (_, index) => blockKey(index * 5, random.below(2 ** 31)));
  for (const key of keys) ghosts.put(key, 11, 0);
  const drawn = new Set(Array.from({ length: 200_000 }, () => ghosts.draw(random)));
  expect(drawn).toEqual(new Set([-1, ...keys]));
});

test('ghosts tell apart the neighbours of the largest key', () => {
  const ghosts = new GhostTable(8);
  const key = 2 ** 48 - 4;
  for (const [lane, history] of [11, 11, 22].entries()) ghosts.put(key + lane, history, 0);
  expect(ghosts.take(key)).toBe(11);
  expect([-1, 0, 1, 2, 3].map((lane) => ghosts.historyOf(key + lane))).toEqual([0, 0, 11, 22, 0]);
});
