import { statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { hintsOfFile } from '../../src/agent/file-hints.js';
import { FileTracker } from '../../src/agent/file-tracker.js';
import { HeaderCache } from '../../src/agent/header-cache.js';
import { KIB } from '../../src/base/units.js';
import { scratchFolder } from '../support/tools.js';

vi.mock('../../src/agent/files.js', () => ({ extentsOf: () => ({ extents: [], isAllocated: true }) }));

const LOCATION = { volume: 'data', startBytes: 0 };
const ROLE = { object: 't', kind: 'table', pages: { space: 't' } };

function stoppedClock() {
  const clock = { nowMs: 0 };
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => clock.nowMs);
  onTestFinished(() => spy.mockRestore());
  return clock;
}

test('blocks that are unwritten, or past the end of the file, hold no pages', () => {
  const extents = [
    { logicalBytes: 0, physicalBytes: 100 * KIB, lengthBytes: 8 * KIB, isUnwritten: true },
    { logicalBytes: 8 * KIB, physicalBytes: 200 * KIB, lengthBytes: 24 * KIB, isUnwritten: false },
  ];
  const [{ ranges }] = hintsOfFile('f', { extents, location: LOCATION, sizeBytes: 16 * KIB }, ROLE);
  expect(ranges).toEqual([
    { offset_bytes: 100 * KIB, length_bytes: 8 * KIB },
    { offset_bytes: 200 * KIB, length_bytes: 8 * KIB, space_offset_bytes: 8 * KIB },
    { offset_bytes: 208 * KIB, length_bytes: 16 * KIB },
  ]);
});

test('the map ages from when a file changed until it is mapped again', () => {
  const clock = stoppedClock();
  const path = join(scratchFolder(), 'table');
  writeFileSync(path, 'rows');
  const tracker = new FileTracker({ set: () => {} }, undefined);
  const ageAt = (nowMs) => {
    clock.nowMs = nowMs;
    tracker.update(path, { locationOf: () => LOCATION });
    tracker.describe(path, { roleOf: () => ROLE });
    return tracker.ageMs();
  };
  expect([ageAt(0), ageAt(2000)]).toEqual([0, 0]);
  const { ctimeNs } = statSync(path, { bigint: true });
  // A change shows only once the kernel's clock has ticked.
  while (statSync(path, { bigint: true }).ctimeNs === ctimeNs) utimesSync(path, 1, 1);
  expect([ageAt(5000), ageAt(11_000)]).toEqual([3000, 0]);
});

test('first pages are read a few at a time, and again only after a change', () => {
  const clock = stoppedClock();
  const read = vi.fn(() => {
    clock.nowMs += 10;
    return 'header';
  });
  const headers = new HeaderCache(read);
  const paths = new Set('abcdefgh');
  const readsInRound = (file) => {
    read.mockClear();
    clock.nowMs += 1000;
    headers.startRound(paths);
    for (const path of paths) headers.of(path, file);
    return read.mock.calls.length;
  };
  const file = { identity: 'first', changedNs: 1n };
  expect([file, file, file, { ...file, changedNs: 2n }].map(readsInRound)).toEqual([5, 3, 0, 5]);
});

test('a header that has long been the same is read when asked for, and its former content is remembered', () => {
  const clock = stoppedClock();
  let header = 'old';
  const headers = new HeaderCache(() => header);
  const readAfter = (seconds) => {
    clock.nowMs += 1000 * seconds;
    return headers.of('a', { identity: 'first', changedNs: BigInt(clock.nowMs) });
  };
  for (let round = 0; round < 12; round++) readAfter(600);
  header = 'new';
  expect(readAfter(60)).toBe('old');
  headers.expire('a');
  expect([readAfter(0), readAfter(5), headers.formerly('a', 6000), headers.formerly('a', 4000)]).toEqual([
    'new',
    'new',
    'old',
    undefined,
  ]);
});
