import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { namesByRow, read } from '../support/manual.js';

const LAYOUT = read('docs/architecture.md').split('## Source layout')[1].split('\n## ')[0];
/** Each table is headed by the folder whose subfolders it orders. */
const TABLES = [...LAYOUT.matchAll(/^\| Folders in `(\S+)\/`.*\n((?:\|.*\n)+)/gm)].map(([, parent, rows]) => ({
  parent,
  layers: namesByRow(rows),
}));
/** What a folder may not import although it is not above it. */
const KEPT_APART = { 'src/simulator': ['host', 'daemon'], 'src/hints': ['trace'] };

const entriesOf = (folder) => readdirSync(packagePath(folder), { withFileTypes: true });

test.each(TABLES)('every folder of $parent is in the layers of docs/architecture.md', ({ parent, layers }) => {
  const folders = entriesOf(parent).filter((entry) => entry.isDirectory());
  expect(folders.map(({ name }) => name).filter((name) => !layers.flat().includes(name))).toEqual([]);
});

function foldersAbove(path) {
  const [, parent, folder] = /(.*)\/(.*)/.exec(path);
  const { layers } = TABLES.find((table) => table.parent === parent);
  const row = layers.findIndex((folders) => folders.includes(folder));
  return [...layers.slice(0, row).flat(), ...(KEPT_APART[path] ?? [])];
}

/** Biome matches the text of an import, so an inner folder's rules assume that it has no subfolders. */
function forbiddenImports(path) {
  const [, top, inner] = path.split('/');
  if (!inner) return foldersAbove(path).map((name) => `**/${name}/**`);
  const outer = foldersAbove(`src/${top}`).map((name) => `../../${name}/**`);
  return [...outer, '../*.js', ...foldersAbove(path).map((name) => `../${name}/**`)];
}

test("Biome's rules are those layers (`npm run docs` regenerates them)", async () => {
  const paths = TABLES.flatMap(({ parent, layers }) => layers.flat().map((folder) => `${parent}/${folder}`));
  const overrides = paths.flatMap((path) => {
    const group = forbiddenImports(path);
    const patterns = [{ group, message: 'This import goes against the layers in docs/architecture.md.' }];
    const linter = { rules: { style: { noRestrictedImports: { level: 'error', options: { patterns } } } } };
    return group.length > 0 ? [JSON.stringify({ includes: [`${path}/**`], linter })] : [];
  });
  const rules = `{ "overrides": [\n${overrides.join(',\n')}\n] }\n`;
  await expect(rules).toMatchFileSnapshot(packagePath('biome.layers.json'));
});
