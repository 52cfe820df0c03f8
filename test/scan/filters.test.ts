import { expect, onTestFinished, test } from 'vitest';
import { PageThread } from '../../src/scan/page-thread.js';
import { PAGE, postgresPages, SOURCE } from './pages.js';

async function run(spec) {
  const thread = await PageThread.start(false, { name: 'mine', ...spec });
  onTestFinished(() => thread.close());
  const pages = [0, 1, 2].map((number) => ({ source: SOURCE, number, positionBytes: number * PAGE }));
  const { records, totals } = await thread.filter({ pages, data: postgresPages(3) });
  const lines = Buffer.from(records).toString().split('\n').slice(0, -1);
  return { records: lines.map((line) => JSON.parse(line)), totals };
}

test('the built-in filters list changed pages and add up free space', async () => {
  const { object, file } = SOURCE;
  expect((await run({ name: 'changed', since_lsn: '2' })).records).toEqual([{ object, file, page: 2, lsn: '0/3' }]);
  expect((await run({ name: 'free-space' })).totals).toContainEqual([object, 'free_bytes', 3000]);
});

test("a user's filter sees pages, emits records and adds, and has nothing else", async () => {
  const source = `function filter({ number, object, view, bytes }) {
    add('bytes', bytes.length);
    if (number === 1) emit({ object, lsn: view.getUint32(4, true), text: 'a\\nb' });
    if (number === 2) emit([typeof require, typeof process, typeof fetch, typeof setTimeout, typeof std, typeof os]);
  }`;
  expect(await run({ source })).toEqual({
    records: [{ object: SOURCE.object, lsn: 2, text: 'a\nb' }, Array(6).fill('undefined')],
    totals: [[SOURCE.object, 'bytes', 3 * PAGE]],
  });
});

test.each([
  ['floods, and catches errors', 'for (;;) try { emit("x".repeat(99)); } catch {}', /page 0 of shop.*more than 16 KiB/],
  ['allocates small objects', 'for (const all = []; ; ) all.push({ a: [1, 2] });', /64 MiB of memory|1 s of processor/],
  ['allocates buffers', 'for (const all = []; ; ) all.push(new Uint8Array(1e6));', /more than 64 MiB of memory/],
  ['invents totals', 'for (let n = 0; ; n++) add(String(n));', /limits of add/],
  ['adds what would overflow', 'add("size_bytes", 1e308);', /limits of add.*\n.*within ±1e\+290/],
  ['throws a BigInt', 'throw 1n;', /it threw 1n.\nMend it/],
  ['throws null', 'throw null;', /it threw null.\nMend it/],
  ['throws a promise', 'throw Promise.resolve(1);', /it threw a promise.\nMend it/],
  ['recurses', 'filter(page);', /stack overflow/],
  ['throws', 'if (page.number === 2)\n\npage.nothing();', /page 2 of .*TypeError.*\(line 3\)/],
  ['is async', 'return Promise.resolve();', /cannot be async/],
])('a filter that %s is stopped, and told why', async (_, body, complaint) => {
  await expect(run({ source: `function filter(page) { ${body} }` })).rejects.toThrow(complaint);
});

test.each([
  ['function filter( {', /does not load: SyntaxError/],
  ['const other = () => {};', /defines no function named filter/],
  ['/^(a+)+$/.test("a".repeat(60) + "b");', /does not load: it ran for more than 1 s/],
])('%s is refused', async (source, complaint) => {
  await expect(run({ source })).rejects.toThrow(complaint);
});
