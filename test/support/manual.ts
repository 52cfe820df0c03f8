import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/base/files/package-path.js';

export const read = (path: string): string => readFileSync(packagePath(path), 'utf8');

export function captured(text: string, pattern: RegExp): string[] {
  return [...text.matchAll(pattern)].map((match) => match[1]);
}

export function filesUnder(folder: string): string[] {
  return readdirSync(packagePath(folder), { recursive: true, encoding: 'utf8' })
    .map((path) => join(folder, path))
    .filter((path) => /\.\w+$/.test(path));
}

/** For each row of the tables in `text`, the names in backticks in its first cell. */
export function namesByRow(text: string): string[][] {
  return captured(text, /^\| (`.*?) \|/gm).map((cell) => captured(cell, /`([^`]+)`/g));
}

/** How the names in the code differ from those that a page's tables list. */
export function driftOf(page: string, names: string[]) {
  const listed = namesByRow(read(page)).flat();
  return {
    needARow: names.filter((name) => !listed.includes(name)),
    notInTheCode: listed.filter((name) => !names.includes(name)),
  };
}
