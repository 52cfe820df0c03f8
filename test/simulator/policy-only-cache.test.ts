import fc from 'fast-check';
import { expect, test } from 'vitest';
import { GIB, KIB, TIB } from '../../src/base/units.js';
import { simulate } from '../../src/simulator/simulate.js';
import { withSpooledTrace } from '../../src/trace/spool.js';
import { iolog, saveTrace } from '../support/traces.js';

const PAGE = 4 * KIB;

function run(text, policy, pages, job = {}) {
  return withSpooledTrace(saveTrace(text), {}, (trace) =>
    simulate(trace, { policy, cacheBytes: pages * PAGE, policyOnly: true, ...job }),
  );
}

const arcTrace = (runs) => runs.map(([page, count]) => `${page} ${count} 0 0\n`).join('');

/** The misses of a plain list that gives up `victim(cached, future)`. The least recently used comes first. */
function referenceMisses(pages, capacity, victim) {
  const cached = [];
  return pages.filter((page, position) => {
    const index = cached.indexOf(page);
    if (index >= 0) cached.splice(index, 1);
    else if (cached.length === capacity) cached.splice(victim(cached, pages.slice(position + 1)), 1);
    cached.push(page);
    return index < 0;
  }).length;
}

test('LRU misses exactly the blocks that a plain list does, also in requests larger than the cache', async () => {
  const runs = fc.array(fc.tuple(fc.nat(20), fc.integer({ min: 1, max: 5 })), {
    minLength: 1,
    maxLength: 200,
    size: 'max',
  });
  await fc.assert(
    fc.asyncProperty(runs, fc.integer({ min: 1, max: 12 }), async (requests, capacity) => {
      const pages = requests.flatMap(([page, count]) => Array.from({ length: count }, (_, n) => page + n));
      const { blocks } = await run(arcTrace(requests), 'lru', capacity);
      expect(blocks).toEqual({ reads: pages.length, misses: referenceMisses(pages, capacity, () => 0) });
    }),
    { numRuns: 40 },
  );
});

test('Belady misses exactly what a search of the future does', async () => {
  const furthest = (cached, future) => {
    const distances = cached.map((page) => (future.includes(page) ? future.indexOf(page) : Infinity));
    return distances.indexOf(Math.max(...distances));
  };
  const traces = fc.array(fc.integer({ min: 0, max: 30 }), { minLength: 1, maxLength: 300, size: 'max' });
  await fc.assert(
    fc.asyncProperty(traces, fc.integer({ min: 1, max: 16 }), async (pages, capacity) => {
      const { readMisses } = await run(arcTrace(pages.map((page) => [page, 1])), 'belady', capacity);
      expect(readMisses).toBe(referenceMisses(pages, capacity, furthest));
    }),
    { numRuns: 40 },
  );
});

test('Belady does not keep a block that will be written before it is read', async () => {
  const steps = ['read 0', 'read 1', 'read 2', 'read 1', 'write 0', 'read 0'].map((step) => step.split(' '));
  const text = iolog(steps.map(([operation, page]) => [operation, page * PAGE, PAGE]));
  expect((await run(text, 'belady', 2)).readMisses).toBe(3);
});

test('the disk pays for seeks, half a turn and the transfer, or waits out a short gap', async () => {
  const text = iolog([
    ['read', GIB, 200_000],
    ['write', GIB + 400_000, 200_000],
    ['read', 8 * GIB, 200_000],
  ]);
  const { hddSeconds, readMisses, hddWrites } = await run(text, 'none', 0);
  const [quarterStrokeMs, gapMs, fullStrokeMs] = [1 + 14 / 2 + 4.17, 1, 15 + 4.17];
  expect(hddSeconds * 1000).toBeCloseTo(quarterStrokeMs + gapMs + fullStrokeMs + 3, 6);
  expect([readMisses, hddWrites]).toEqual([2, 1]);
});

test.each([
  ['write-back', 2, 0],
  ['write-through', 4, 0],
  ['write-around', 4, 1],
  ['pass-through', 4, 1],
])('in %s, rewrites cost %i disk writes and %i misses', async (mode, hddWrites, readMisses) => {
  const text = iolog([0, 0, 0, 9].map((page) => ['write', page * PAGE, PAGE]).concat([['read', 0, PAGE]]));
  expect(await run(text, 'lru', 4, { settings: { mode } })).toMatchObject({ hddWrites, readMisses });
});

test('a trim of a whole disk frees the cache and spares the drain', async () => {
  const text = iolog([
    ['write', 0, 2 * PAGE],
    ['trim', PAGE, 1000 * TIB],
    ['read', 5 * PAGE, PAGE],
    ['read', 0, PAGE],
  ]);
  expect(await run(text, 'lru', 2)).toMatchObject({ hddWrittenBytes: PAGE, readMisses: 1 });
});
