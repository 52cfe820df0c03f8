import fc from 'fast-check';
import { expect, test } from 'vitest';
import { lastPartOf, namesMeant, patternTest, qualifiedName, splitName, wildcardTest } from '../../src/hints/names.js';

const ODD = qualifiedName('shop', 'public', 'Café "x". y');
const NAMES = ['shop.public.orders', 'shop.public.Orders', 'shop.old.orders', 'shop.public.items', ODD];
const matching = (pattern) => (name) => patternTest(pattern)(splitName(name));

test.for([
  ['items', ['shop.public.items']],
  ['ITEMS', ['shop.public.items']],
  ['"ITEMS"', []],
  ['`public`.`items`', ['shop.public.items']],
  ['orders', ['shop.public.orders', 'shop.old.orders']],
  ['public.orders', ['shop.public.orders']],
  ['Orders', ['shop.public.Orders']],
  ['public', []],
  ['item*', []],
  ['Café "x". y', [ODD]],
  ['Cafe\u0301 "x". y', [ODD]],
  ['public."Café ""x"". y"', [ODD]],
  ['..', []],
])('%s means %j', ([typed, meant]) => {
  expect(namesMeant(typed, NAMES)).toEqual(meant);
});

test('any name survives quoting, and as a pattern matches itself', () => {
  const part = fc.string({ minLength: 1, unit: fc.constantFrom(...'aB_."`* é\n\\😀') });
  fc.assert(
    fc.property(part, part, (schema, table) => {
      const name = qualifiedName(schema, table);
      expect(lastPartOf(name)).toBe(table);
      expect(namesMeant(table, [name])).toEqual([name]);
      expect(matching(name)(name)).toBe(true);
    }),
  );
});

test('a star matches within one part, unless it is quoted', () => {
  expect(NAMES.filter(matching('public.ord*'))).toEqual(['shop.public.orders', 'shop.public.Orders']);
  expect(NAMES.filter(matching('shop.*'))).toEqual([]);
  expect(NAMES.filter(matching('shop.*.*'))).toEqual(NAMES);
  expect(NAMES.filter(matching('"ord*"'))).toEqual([]);
});

test('wildcards agree with a regular expression', () => {
  const text = (units) => fc.string({ maxLength: 7, unit: fc.constantFrom(...units) });
  fc.assert(
    fc.property(text('ab*'), text('ab'), (pattern, subject) => {
      expect(wildcardTest(pattern)(subject)).toBe(new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(subject));
    }),
    { numRuns: 2000 },
  );
});
