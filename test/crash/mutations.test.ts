import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { DIRECTED_CHECKS } from './directed.js';
import mutations from './mutations.json';

test('every rule that scripts/crash-mutations.js removes is in the source, once', () => {
  const counts = mutations.map(({ rule, file, find }) => [
    rule,
    readFileSync(packagePath(`src/${file}`), 'utf8').split(find).length - 1,
  ]);
  expect(counts.filter(([, count]) => count !== 1)).toEqual([]);
});

test('every rule has either a stored seed or a directed check', () => {
  const unseeded = mutations.filter(({ seed }) => seed === undefined).map(({ rule }) => rule);
  expect(unseeded.sort()).toEqual(Object.keys(DIRECTED_CHECKS).sort());
});
