import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/package-path.js';
import { namesByRow, read } from '../support/manual.js';

const LAYERS = namesByRow(read('docs/architecture.md').split('## Source layout')[1].split('\n## ')[0]);
/** What a folder may not import although it is not above it. */
const KEPT_APART = { simulator: ['host', 'daemon'], hints: ['trace'] };

test('every folder of src is in the layers of docs/architecture.md', () => {
  const folders = readdirSync(packagePath('src'), { withFileTypes: true }).filter((entry) => entry.isDirectory());
  expect(folders.map(({ name }) => name).filter((name) => !LAYERS.flat().includes(name))).toEqual([]);
});

test("Biome's rules are those layers (`npm run docs` regenerates them)", async () => {
  const overrides = LAYERS.flatMap((folders, row) =>
    folders.flatMap((folder) => {
      const group = [...LAYERS.slice(0, row).flat(), ...(KEPT_APART[folder] ?? [])].map((name) => `**/${name}/**`);
      const patterns = [{ group, message: 'This import goes against the layers in docs/architecture.md.' }];
      const linter = { rules: { style: { noRestrictedImports: { level: 'error', options: { patterns } } } } };
      return group.length > 0 ? [JSON.stringify({ includes: [`src/${folder}/**`], linter })] : [];
    }),
  );
  const rules = `{ "overrides": [\n${overrides.join(',\n')}\n] }\n`;
  await expect(rules).toMatchFileSnapshot(packagePath('biome.layers.json'));
});
