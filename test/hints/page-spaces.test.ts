import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { HintTable } from '../../src/hints/hint-table.js';
import { hintUpdate } from '../../src/hints/requests.js';
import { PINNED } from '../../src/policies/hint.js';

const PAGES = { space: 'orders', format: 'postgres-heap', page_bytes: 8 * KIB, checksum: 'postgres' };

/** Each run is [offset, length, offset in the space] in KiB. */
const hint = (id, runs, pages = {}) => ({
  id,
  path: id,
  object: 'orders',
  volume: 'data',
  pages: { ...PAGES, ...pages },
  ranges: runs.map(([offset, length, inSpace]) => ({
    offset_bytes: offset * KIB,
    length_bytes: length * KIB,
    space_offset_bytes: inSpace && inSpace * KIB,
  })),
});
const inKib = (ranges) => ranges.map(({ offsetBytes, lengthBytes }) => `${offsetBytes / KIB}+${lengthBytes / KIB}`);

function setUp() {
  const clock = { timeMs: 1000, nowMs: () => clock.timeMs };
  const table = new HintTable(clock, { rules: [], priorities: {}, maxExtents: 1000 });
  table.addVolume({ id: 0, name: 'data', sizeBytes: MIB });
  const send = (update) => table.update(hintUpdate.parse({ source: 'agent:x', ...update }));
  return { clock, table, pages: table.pages, send };
}

const FIRST = hint('first', [
  [100, 12, 0],
  [40, 12, 12],
  [60, 8],
]);

test('pages are found from either side, across extents and files', async () => {
  const { pages, send } = setUp();
  const index = hint('index', [[200, 8, 0]], { space: 'index', format: 'postgres-btree', heap: 'orders' });
  await send({ put: [index, FIRST, hint('second', [[8, 12, 80]])] });
  await send({ source: 'app', put: [{ ...FIRST, pages: undefined }] });
  const { space } = pages.at(0, 100 * KIB);
  expect(pages.at(0, 40 * KIB)).toEqual({ space, file: 'first', page: 1, offsetInPageBytes: 4 * KIB });
  expect(pages.at(0, 16 * KIB)).toEqual({ space, file: 'second', page: 11, offsetInPageBytes: 0 });
  expect([pages.at(0, 52 * KIB), pages.at(0, 60 * KIB), pages.at(1, 40 * KIB)]).toEqual(Array(3).fill(undefined));
  expect([0, 1, 2, 10].map((page) => inKib(space.locate(page)))).toEqual([
    ['100+8'],
    ['108+4', '40+4'],
    ['44+8'],
    ['8+8'],
  ]);
  expect([-1, 3, 11, 2 ** 32, Number.NaN].flatMap((page) => space.locate(page))).toEqual([]);
  expect(inKib(space.extents())).toEqual(['8+12', '40+12', '100+12']);
  expect(space).toMatchObject({ object: 'orders', sizeBytes: 36 * KIB });
  expect(pages.at(0, 200 * KIB).space.table()).toBe(space);
  expect(pages.spaces()).toHaveLength(2);
});

test('a space shows that it moved, lost blocks to another, or is gone', async () => {
  const { pages, send } = setUp();
  await send({ put: [FIRST] });
  const { space } = pages.at(0, 100 * KIB);
  const { version } = space;
  await send({ put: [hint('first', [[300, 16, 0]])] });
  expect(pages.at(0, 300 * KIB).space).toBe(space);
  expect(pages.at(0, 100 * KIB)).toBeUndefined();
  expect(space.version).toBeGreaterThan(version);
  await send({ put: [hint('other', [[312, 8, 0]], { space: 'other' })] });
  expect([inKib(space.locate(0)), inKib(space.locate(1))]).toEqual([['300+8'], []]);
  await send({ remove: ['first', 'other'] });
  expect([space.extents(), space.sizeBytes, pages.spaces()]).toEqual([[], 0, []]);
});

test('a space is confirmed as of the age that its source gives', async () => {
  const { clock, pages, send } = setUp();
  await send({ put: [FIRST], age_ms: 300 });
  const [space] = pages.spaces();
  clock.timeMs = 5000;
  await send({});
  expect(space.confirmedMs).toBe(700);
  await send({ age_ms: 1000 });
  expect(space.confirmedMs).toBe(4000);
  expect(() => send({ put: [hint('odd', [[0, 8, 0]], { page_bytes: 0 })] })).toThrow('page_bytes');
});

test('a clone shares its pages with the original, which keeps its pin and outlives it', async () => {
  const { table, pages, send } = setUp();
  const clone = { ...hint('clone', [[100, 12, 0]], { space: 'clone' }), object: 'copy' };
  await send({ put: [FIRST, clone] });
  await table.setPins(['orders']);
  const sharers = () => pages.allAt(0, 100 * KIB).map(({ file, space }) => `${file} ${inKib(space.locate(0))}`);
  expect(sharers()).toEqual(['clone 100+8', 'first 100+8']);
  expect(table.lookup(0, 100 * KIB).priority).toBe(PINNED);
  await send({ put: [FIRST, clone, clone] });
  expect(sharers()).toEqual(['clone 100+8', 'first 100+8']);
  await send({ remove: ['clone'] });
  expect(sharers()).toEqual(['first 100+8']);
});
