import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import mutations from './mutations.json';

test('every rule that scripts/crash-mutations.js removes is in the source, once', () => {
  const counts = mutations.map(({ rule, file, find }) => [
    rule,
    readFileSync(packagePath(`src/${file}`), 'utf8').split(find).length - 1,
  ]);
  expect(counts.filter(([, count]) => count !== 1)).toEqual([]);
});
