import { describe, expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { benefitMs } from '../../src/policies/cc.js';
import { DO_NOT_CACHE } from '../../src/policies/hint.js';
import { RAM_POLICIES } from '../../src/policies/registry.js';
import {
  ALL_HINT_TYPES,
  hintSetOf,
  impurity,
  staticPriority,
  TopHintSets,
} from '../../src/policies/shared/hint-sets.js';
import { type AccessOptions, accessTo, PolicyCache, share } from '../support/policy-cache.js';

/** Letters are blocks, far apart. */
const keyOf = (letter: string) => letter.charCodeAt(0) * 1000;

/** The letters cached after reading these. */
function cachedAfter(cache: PolicyCache, trace: string, options?: AccessOptions) {
  for (const letter of trace) cache.read(keyOf(letter), options);
  return [...cache.entryOf.keys()]
    .map((key) => String.fromCharCode(key / 1000))
    .sort()
    .join('');
}

describe('gd2l', () => {
  function missesOf<T>(name: string, frames: number, trace: T[], costOf: (block: T) => number) {
    const policy = RAM_POLICIES[name](frames);
    const blocks: T[] = [];
    return trace.filter((block) => {
      if (blocks.includes(block)) {
        policy.hit(blocks.indexOf(block), false, costOf(block));
        return false;
      }
      const frame = blocks.length < frames ? blocks.length : policy.evict();
      blocks[frame] = block;
      policy.insert(frame, false, costOf(block));
      return true;
    });
  }

  test("pays LANDLORD's 6 where LRU pays 8", () => {
    const costOf = (block: string) => (block === 'a' ? 3 : 1);
    const paid = (name: string) => missesOf(name, 2, [...'abcba'], costOf).reduce((sum, it) => sum + costOf(it), 0);
    expect([paid('gd2l'), paid('lru')]).toEqual([6, 8]);
  });

  test('is LRU when costs are equal', () => {
    const random = new Random(1);
    const trace = Array.from({ length: 2000 }, () => random.below(30));
    expect(missesOf('gd2l', 10, trace, () => 7)).toEqual(missesOf('lru', 10, trace, () => 7));
  });

  test('gives up a block sooner once it is on the SSD, but an unused disk block in the end', () => {
    const policy = RAM_POLICIES.gd2l(2);
    policy.insert(0, false, 70);
    policy.insert(1, false, 70);
    policy.moved(1, true, 1);
    let ssdVictims = 0;
    for (; policy.evict() === 1; ssdVictims++) policy.insert(1, true, 1);
    expect(ssdVictims).toBe(70);
  });

  test("puts a block that the SSD has evicted in the middle of the disk's queue, not at its safe end", () => {
    const policy = RAM_POLICIES.gd2l(3);
    policy.insert(0, false, 70);
    policy.insert(1, true, 1);
    policy.insert(2, true, 1);
    policy.moved(1, false, 70);
    expect([policy.evict(), policy.evict(), policy.evict()]).toEqual([2, 1, 0]);
  });
});

describe('cc and cac', () => {
  const costs = { ssdReadMs: 1, ssdWriteMs: 3, backingReadMs: 70, backingWriteMs: 50, backingMsPerByte: 0 };

  test('benefit follows equations 6.1 and 6.2', () => {
    const counts = { ssdReads: 6, diskReads: 2, writes: 1 };
    expect(benefitMs(counts, 1, costs)).toBe(8 * 69 + 47);
    expect(benefitMs(counts, 3, costs)).toBe((2 + 6 / 3) * 70 - (6 + 2 * 3) + 47);
  });

  test('CAC is CC while alpha is 1', () => {
    const hitsOf = (name: string) => {
      const [cache, random] = [new PolicyCache(name, 50), new Random(1)];
      return Array.from({ length: 3000 }, () => cache.read(random.below(1 + random.below(300))));
    };
    expect(hitsOf('cac')).toEqual(hitsOf('cc'));
  });

  test('CAC discounts the reads that a block owes to being on the SSD', () => {
    const victimOf = (name: string) => {
      const cache = new PolicyCache(name, 100);
      // Object 1 misses RAM four times as often on the SSD as off it. Object 2 always misses.
      for (let step = 0; step < 12; step++) {
        cache.touch(accessTo(keyOf('x'), { hint: { objectId: 1 } }), step % 4 !== 0);
        cache.read(keyOf('a'), { hint: { objectId: 1 } });
        if (step < 8) cache.read(keyOf('b'), { hint: { objectId: 2 } });
      }
      return cache.evict();
    };
    expect([victimOf('cc'), victimOf('cac')]).toEqual([keyOf('b'), keyOf('a')]);
  });

  test('CAC has no bound on alpha for a group that never misses RAM off the SSD', () => {
    const victimOf = (name: string) => {
      const cache = new PolicyCache(name, 100);
      for (const letter of 'ab') cache.insert(accessTo(keyOf(letter), { cause: 'recovery' }));
      for (let step = 0; step < 12; step++) {
        cache.touch(accessTo(keyOf('x'), { hint: { objectId: 1 } }), true);
        cache.read(keyOf('a'), { hint: { objectId: 1 } });
      }
      cache.write(keyOf('b'));
      return cache.evict();
    };
    expect([victimOf('cc'), victimOf('cac')]).toEqual([keyOf('b'), keyOf('a')]);
  });

  test("the blocks of a page share its seek, and a log's writes have none", () => {
    const cache = new PolicyCache('cc', 100);
    for (let times = 0; times < 3; times++) cache.read(0, { blocks: 4 });
    for (let times = 0; times < 9; times++) cache.write(50, { sequential: true });
    cache.read(90);
    const victims = Array.from({ length: 6 }, () => cache.evict());
    expect([victims[0], victims[5]]).toEqual([50, 90]);
  });

  test('the outqueue lets a refused block earn its place, but a scan does not', () => {
    const cache = new PolicyCache('cac', 2);
    expect(cachedAfter(cache, 'aaabbcc')).toBe('ab');
    expect(cachedAfter(cache, 'ddddd', { sequential: true })).toBe('ab');
    expect(cachedAfter(cache, 'c')).toBe('ac');
  });
});

test('TAC admits a new block of a warm region, and not of a cold or a scanned one', () => {
  const cache = new PolicyCache('tac', 4);
  cachedAfter(cache, 'aabbccdd');
  cache.read(64, { blocks: 32, sequential: true });
  for (let block = 0; block < 4; block++) cache.read(block);
  expect([64, 0, 3].map((key) => cache.has(key))).toEqual([false, false, true]);
});

test("TAC's regions are 32 pages of 8 KiB", () => {
  const cache = new PolicyCache('tac', 1);
  cachedAfter(cache, 'aa');
  for (let times = 0; times < 9; times++) cache.touch(accessTo(0));
  expect([63, 64].map((key) => cache.policy.admit(accessTo(key), true))).toEqual([true, false]);
});

test('LRU-2 ranks by the second-last reference, and remembers evicted blocks', () => {
  expect(cachedAfter(new PolicyCache('lru2', 3), 'aabbcde')).toBe('abe');
  expect(cachedAfter(new PolicyCache('lru2', 2), 'abbac')).toBe('bc');
  expect(cachedAfter(new PolicyCache('lru2', 2), 'aabcbd')).toBe('bd');
});

test('ARC keeps frequent blocks through a scan, and gives recency room after a ghost hit', () => {
  const cache = new PolicyCache('arc', 4);
  expect(cachedAfter(cache, 'aabbcdefgh')).toBe('abgh');
  expect(cachedAfter(cache, 'fgi')).toBe('fghi');
});

test('S3-FIFO promotes a block that is hit twice or comes back, and drops the rest quickly', () => {
  const cache = new PolicyCache('s3fifo', 10);
  cachedAfter(cache, 'abcdefghij');
  expect(cachedAfter(cache, 'klmn')).toBe('bcdefghijn');
  expect(cachedAfter(cache, 'nnopkq')).toBe('defghijknq');
});

describe('priority', () => {
  const at = (priority: number) => ({ hint: { priority } });

  test('allocates and evicts selectively, by LRU within a group', () => {
    const cache = new PolicyCache('priority', 3);
    cachedAfter(cache, 'a', at(2));
    cachedAfter(cache, 'bcb', at(4));
    expect(cachedAfter(cache, 'd', at(5))).toBe('abc');
    expect(cachedAfter(cache, 'e', at(4))).toBe('abe');
    expect(cachedAfter(cache, 'fgh', at(1))).toBe('fgh');
  });

  test('a read moves a block to its new group, and a scan changes nothing', () => {
    const cache = new PolicyCache('priority', 3);
    cachedAfter(cache, 'ab', at(2));
    cachedAfter(cache, 'b', at(5));
    expect(cachedAfter(cache, 'bc', { ...at(2), sequential: true })).toBe('ab');
    expect(cachedAfter(cache, 'ac', at(DO_NOT_CACHE))).toBe('ab');
    expect(cache.evict()).toBe(keyOf('b'));
  });

  test('temporary data is cached first when it is written, and never by the read that ends its life', () => {
    const cache = new PolicyCache('priority', 2);
    cachedAfter(cache, 'ab', at(2));
    cachedAfter(cache, 'c', { cause: 'write', hint: { kind: 'temporary' } });
    expect(cachedAfter(cache, 'd', at(2))).toBe('cd');
    expect(cachedAfter(cache, 'ce', { hint: { kind: 'temporary' } })).toBe('cd');
  });

  test('updates win space from any priority, up to a tenth of the cache', () => {
    const cache = new PolicyCache('priority', 100);
    for (let key = 0; key < 100; key++) cache.read(key, at(1));
    for (let key = 1000; key < 1500; key++) cache.write(key);
    expect([...cache.entryOf.keys()].filter((key) => key >= 1000)).toHaveLength(11);
  });
});

describe('tq', () => {
  function readHits(name: string, trace: string) {
    const cache = new PolicyCache(name, 2);
    const options = { hint: { writeType: 'replacement' } } as const;
    return trace.split(' ').filter(([type, letter]) => {
      if (type === 'R') return cache.read(keyOf(letter));
      cache.write(keyOf(letter), options);
      return false;
    }).length;
  }

  test('has two read hits where LRU has one', () => {
    expect(['tq', 'lru'].map((name) => readHits(name, 'Wa Ra Wa Wb Wc Ra'))).toEqual([2, 1]);
  });

  test('gives up a block whose predicted read never comes', () => {
    expect(readHits('tq', `Wa Ra Wa ${'Wb Wc '.repeat(20)}Rb Rc`)).toBe(3);
  });

  test('once full, admits neither reads nor recoverability writes', () => {
    const cache = new PolicyCache('tq', 2);
    expect(cachedAfter(cache, 'abc')).toBe('ab');
    expect(cachedAfter(cache, 'd', { cause: 'write', hint: { writeType: 'recoverability' } })).toBe('ab');
    expect(cachedAfter(cache, 'e', { cause: 'write', hint: { writeType: 'synchronous' } })).toBe('be');
  });
});

describe('clic and dp-clic', () => {
  const setOf = (objectId: number, priority = 0) => hintSetOf(accessTo(0, { hint: { objectId, priority } }));

  test('priority is the share re-read over the mean distance', () => {
    expect(staticPriority({ requests: 10, reads: 5, readDistanceSum: 100 })).toBe(0.5 / 20);
  });

  test('top-k keeps the frequent sets', () => {
    const top = new TopHintSets(4, ALL_HINT_TYPES);
    for (let step = 0; step < 100; step++) for (const objectId of [1, 2, 10 + step]) top.countRequest(setOf(objectId));
    expect([1, 2].map((objectId) => top.sets.get(setOf(objectId))?.requests)).toEqual([100, 100]);
    expect(top.sets.size).toBe(4);
  });

  test('impurity is zero for the hint type that explains priority', () => {
    const good = { requests: 10, reads: 10, readDistanceSum: 10 };
    const bad = { requests: 10, reads: 0, readDistanceSum: 0 };
    const sample = new Map(
      [1, 2].flatMap((noise) => [[setOf(1, noise), good] as const, [setOf(2, noise), bad] as const]),
    );
    // Any other type puts priorities of 1 and 0 together, at 0.5.
    expect(ALL_HINT_TYPES.map((type) => impurity(sample, type))).toEqual([0.25, 0.25, 0.25, 0.25, 0.25, 0]);
  });

  test.each(['clic', 'dp-clic'])('%s learns which kind is read again, among thousands of noisy hint sets', (name) => {
    const [cache, random] = [new PolicyCache(name, 500), new Random(1)];
    let fresh = 1e6;
    const step = () => {
      const noise = () => ({ objectId: random.below(5000), priority: random.below(3) });
      for (let times = 0; times < 2; times++) cache.read(fresh++, { hint: { ...noise(), kind: 'table' } });
      return cache.read(random.below(400), { hint: { ...noise(), kind: 'index' } });
    };
    share(3000, step);
    expect(share(2000, step)).toBeGreaterThan(0.8);
  });

  test('learns from reads that come four caches later', () => {
    const cache = new PolicyCache('clic', 600);
    for (let key = 0; key < 600; key++) cache.insert(accessTo(1e6 + key, { cause: 'recovery' }));
    expect(share(20_000, (step) => cache.read(step % 2400))).toBeGreaterThan(0.1);
  });

  test('DP-CLIC lets go of overdue blocks that CLIC keeps', () => {
    const hitRatio = (name: string) => {
      const cache = new PolicyCache(name, 400);
      // Half of object 1's writes are read back at once and the rest never. Object 2 is read at random, for ever.
      const random = new Random(1);
      const step = (index: number) => {
        cache.write(1e6 + index, { hint: { objectId: 1 } });
        if (index % 2 === 0) cache.read(1e6 + index - 4, { hint: { objectId: 3 } });
        return cache.read(random.below(200), { hint: { objectId: 2 } });
      };
      return share(8000, step);
    };
    expect(hitRatio('dp-clic')).toBeGreaterThan(hitRatio('clic') + 0.3);
  });
});
