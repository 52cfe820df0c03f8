import { describe, expect, test } from 'vitest';
import { blockKey, MAX_VOLUMES } from '../../src/base/io/block-key.js';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { KINDS, PINNED, WRITE_TYPES } from '../../src/policies/hint.js';
import type { Access } from '../../src/policies/policy.js';
import { policyMemoryBytes, RAM_POLICIES, SSD_POLICIES } from '../../src/policies/registry.js';
import { accessTo, COSTS, PolicyCache } from '../support/policy-cache.js';

const BASES = [0, blockKey(1, 2 ** 32 - 100), blockKey(MAX_VOLUMES - 1, 2 ** 40 - 10_000)];

function randomAccess(random: Random, spanBlocks: number): Access {
  return accessTo(random.pick(BASES) + random.below(spanBlocks), {
    cause: random.pick(['read', 'read', 'write']),
    blocks: random.chance(0.02) ? 70 : 1 + random.below(4),
    sequential: random.chance(0.1),
    costs: { ...COSTS, backingReadMs: random.pick([0.001, 10, 10, 5000]) },
    hint: {
      objectId: random.pick([0, 1, random.below(65_536)]),
      kind: random.pick(KINDS),
      priority: random.below(PINNED + 1),
      writeType: random.pick(WRITE_TYPES),
    },
  });
}

/** Makes calls in any order that the engine may, and returns the victims. */
function drive(name: string, capacity: number, seed: number, isCompressed = false) {
  const random = new Random(seed);
  const cache = new PolicyCache(name, capacity, isCompressed ? 3 * capacity : capacity + random.below(8));
  if (isCompressed) {
    cache.scatterEntries(random);
    cache.roomOf = (key) => 0.01 + (key % 7) / 2;
  }
  const late: Access[] = [];
  const victims: number[] = [];
  for (let step = 0; step < 2500; step++) {
    if (isCompressed && step % 100 === 0) cache.capacity = capacity + random.below(2 * capacity);
    const access = randomAccess(random, capacity * 2);
    const action = random.below(20);
    if (action < 12) {
      if (cache.touch(access, random.chance(0.2))) continue;
      const around = access.cause === 'read' ? cache.policy.fetchAround?.(access) : undefined;
      if (around && !(around.key <= access.key && around.key + around.blocks >= access.key + access.blocks)) {
        throw new Error(`${JSON.stringify(around)} does not cover the miss`);
      }
      if (cache.policy.admit(access, cache.entryOf.size >= cache.capacity)) late.push(access);
    } else if (action < 17) {
      for (const admitted of late.splice(random.below(2))) cache.insert(admitted);
    } else if (action === 17) {
      const cause = random.pick(['prefetch', 'demotion', 'recovery', 'warm'] as const);
      if (cause === 'prefetch' || cause === 'demotion') cache.offer({ ...access, cause });
      else cache.insert({ ...access, cause });
    } else if (action === 18) cache.remove(access.key);
    else for (let left = random.below(8); left > 0; left--) victims.push(cache.evict());
  }
  while (cache.entryOf.size > 0) victims.push(cache.evict());
  expect(cache.evict()).toBe(-1);
  return victims;
}

function typedArrayBytes(value: unknown, seen: Set<unknown>): number {
  if (typeof value !== 'object' || value === null || seen.has(value)) return 0;
  seen.add(value);
  if (ArrayBuffer.isView(value)) return value.byteLength;
  return Object.values(value).reduce((sum: number, field) => sum + typedArrayBytes(field, seen), 0);
}

describe.each(Object.keys(SSD_POLICIES))('%s', (name) => {
  test.each([1, 7, 300])('evicts all that it holds and nothing else, at %i blocks', (capacity) => {
    expect(drive(name, capacity, capacity).length).toBeGreaterThan(capacity);
  });

  test('is deterministic', () => {
    expect(drive(name, 64, 5)).toEqual(drive(name, 64, 5));
  });

  test('evicts all that it holds and nothing else, as its capacity moves among sparse entries', () => {
    expect(drive(name, 100, 9, true).length).toBeGreaterThan(100);
  });

  test('goes by its capacity as it is now, not as it was at the start', () => {
    const hitsAfterStartingAt = (capacity: number) => {
      const [cache, random] = [new PolicyCache(name, capacity, 900), new Random(1)];
      cache.keepsToCapacity = true;
      cache.capacity = 600;
      return Array.from({ length: 5000 }, () => {
        const key = Math.floor(4000 * random.next() ** 2) * 1031;
        return random.chance(0.2) ? cache.write(key) : cache.read(key);
      });
    };
    expect(hitsAfterStartingAt(300)).toEqual(hitsAfterStartingAt(600));
  });

  test.each([4096, 2 ** 20])('stays within its stated memory at %i slots', (slots) => {
    const entries = 3 * slots;
    const keys = new Float64Array(entries);
    const context = { entries, capacity: slots, blockBytes: 4096, keys, find: () => -1, holds: () => false };
    const bytes = typedArrayBytes(SSD_POLICIES[name](context), new Set([keys]));
    expect(bytes).toBeLessThanOrEqual(policyMemoryBytes(name, slots, entries) + MIB);
    expect(bytes).toBeGreaterThan(policyMemoryBytes(name, slots, entries) * 0.95);
  });
});

test.each(Object.keys(RAM_POLICIES))('the RAM policy %s evicts all that it holds and nothing else', (name) => {
  const random = new Random(1);
  const policy = RAM_POLICIES[name](16);
  const held = new Set<number>();
  for (let step = 0; step < 5000; step++) {
    const [frame, reloadMs] = [random.below(16), random.pick([0, 0.1, 10, 1e9])];
    if (random.chance(0.3)) {
      const isEmpty = held.size === 0;
      const victim = policy.evict();
      expect(isEmpty ? victim === -1 : held.delete(victim)).toBe(true);
    } else if (!held.has(frame)) {
      policy.insert(frame, reloadMs < 1, reloadMs);
      held.add(frame);
    } else if (random.chance(0.2)) {
      policy.remove(frame);
      held.delete(frame);
    } else policy[random.pick(['hit', 'moved'] as const)](frame, reloadMs < 1, reloadMs);
  }
});
