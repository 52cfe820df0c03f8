import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/package-path.js';

const read = (path: string): string => readFileSync(packagePath(path), 'utf8');
const captured = (text: string, pattern: RegExp): string[] => [...text.matchAll(pattern)].map((match) => match[1]);

function filesUnder(folder: string, name: RegExp): string[] {
  return readdirSync(packagePath(folder), { recursive: true, encoding: 'utf8' })
    .filter((path) => name.test(path))
    .map((path) => join(folder, path));
}

test('every folder is in the table of docs/architecture.md, and no import points up it', () => {
  const table = read('docs/architecture.md').split('## Source layout')[1].split('\n## ')[0];
  const rows = captured(table, /^\| (`.*?) \|/gm).map((cell) => captured(cell, /`(\w+)`/g));
  const folderOf = (path: string): string => path.split('/')[1];
  const rowOf = (path: string): number => rows.findIndex((folders) => folders.includes(folderOf(path)));
  const files = filesUnder('src', /\/.*\.ts$/);
  expect(new Set(files.map(folderOf))).toEqual(new Set(rows.flat()));

  const upward = files.flatMap((file) =>
    captured(read(file), /(?:from |import\()'(\.[^']+)'/g)
      .filter((target) => rowOf(join(dirname(file), target)) < rowOf(file))
      .map((target) => `${file} imports ${target}`),
  );
  expect(upward).toEqual([]);
});
