import { expect, test } from 'vitest';
import { isPlannable } from '../../src/agent/postgres/explain.js';
import { generalise } from '../../src/agent/postgres/literals.js';
import { accessesOf, prioritiesOf } from '../../src/agent/postgres/plan-priorities.js';

const node = (type, ...Plans) => ({ 'Node Type': type, Plans });
const scan = (table) => ({ 'Node Type': 'Seq Scan', Schema: 't', 'Relation Name': table });
const lookUp = (table) => ({ ...scan(table), 'Node Type': 'Index Scan', 'Index Name': `${table}_key` });
const join = (...sides) => node('Nested Loop', ...sides);

function priorities(...plans) {
  const found = prioritiesOf(plans.flatMap((plan) => accessesOf('db', plan)));
  return Object.fromEntries([...found].map(([name, priority]) => [name.replace('db.t.', ''), priority]));
}

test("hStorage-DB's figure 2: t.a gets 2, t.b 4, and t.c 2 for waiting on the hash", () => {
  const joined = join(join(join(scan('b'), lookUp('a')), lookUp('a')), lookUp('b'));
  const plan = node('Hash Join', lookUp('c'), node('Hash', joined));
  expect(priorities(plan)).toEqual({ a: 2, a_key: 2, b: 4, b_key: 4, c: 2, c_key: 2 });
  expect(priorities(join(lookUp('c'), node('Result', joined))).c).toBe(5);
});

test('more levels than priorities share them', () => {
  const deep = [...'bcdefg'].reduce((below, table) => join(below, lookUp(table)), join(lookUp('a')));
  expect(priorities(deep)).toMatchObject({ a: 2, b: 2, c: 3, d: 3, e: 4, f: 4, g: 5 });
});

test('across queries an object gets its best priority, and one that is only scanned the last', () => {
  const report = join(join(scan('history'), lookUp('a')), lookUp('b'));
  expect(priorities(report)).toMatchObject({ history: 6, a: 2, b: 3 });
  expect(priorities(report, lookUp('b'), scan('a'))).toMatchObject({ history: 6, a: 2, b: 2 });
});

test('bitmap and index-only scans', () => {
  const bitmap = { ...scan('a'), ...node('Bitmap Heap Scan', { 'Node Type': 'Bitmap Index Scan', 'Index Name': 'i' }) };
  expect(priorities(bitmap, { ...lookUp('b'), 'Node Type': 'Index Only Scan' })).toEqual({ a: 3, i: 2, b_key: 2 });
});

test('only queries are planned', () => {
  const isPlanned = (text) => isPlannable(generalise(text));
  expect(['select 1', '/* app */ -- x\n (WITH a AS', 'UPDATE t'].every(isPlanned)).toBe(true);
  expect(['VACUUM', 'EXPLAIN ANALYZE select 1', 'DO $$ $$', '/* select */ CALL p()'].some(isPlanned)).toBe(false);
});

test.for([
  ["SELECT 'it''s', E'a\\'b', $2, x'1f' FROM t", 'SELECT $1 , $2 , $3 , $4 FROM t'],
  ["SELECT $$a'b$$, $x$ $$ $x$, a$b FROM t", 'SELECT $1 , $2 , a$b FROM t'],
  [`SELECT "it's" /* 'a */ FROM t -- 'b`, `SELECT "it's" FROM t`],
  ["SELECT date '2020-01-01', update_time, a LIKE'b'", 'SELECT $1::date , update_time, a LIKE $2'],
  ["SELECT 'cut sho", undefined],
  ["SELECT E'cut \\' sho", undefined],
  ['SELECT $x$cut sho', undefined],
  ['SELECT /* cut sho', undefined],
])('the strings of %s are not sent back to the server', ([text, sent]) => {
  expect(generalise(text)?.text.replace(/ +/g, ' ').trim()).toBe(sent);
});
