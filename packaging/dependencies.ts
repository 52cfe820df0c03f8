import { cpSync, existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { UserError } from '../src/base/errors.js';
import { packagePath } from '../src/base/files/package-path.js';
import { filesUnder } from './tools.js';

/** better-sqlite3 uses this one only to download a binary while it is installed. */
const INSTALL_TIME_ONLY = new Set(['prebuild-install']);
const RUNTIME_FILE = /\.(c?js|mjs|json|wasm)$/;
const UNUSED_FOLDER = /(^|\/)(node_modules|\.[^/]+|tests?|test-jest|benchmarks?|examples?|docs)\//;

/** An npm package that the product loads. */
export interface Dependency {
  readonly name: string;
  readonly version: string;
  /** An SPDX expression. */
  readonly licence: string;
  /** Relative to the checkout, such as `node_modules/pg`. */
  readonly folder: string;
}

function manifestIn(folder: string) {
  return JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
}

/** Looks where Node.js would look from `folder`. */
function locate(name: string, folder: string): string {
  const candidate = join(folder, 'node_modules', name);
  if (existsSync(join(candidate, 'package.json'))) return candidate;
  if (folder === realpathSync(packagePath(''))) throw new UserError(`${name} is not installed.`, 'Run `npm ci`.');
  return locate(name, dirname(folder));
}

/** Leaves out peer and optional dependencies, which the product runs without. */
export function runtimeDependencies(): Dependency[] {
  const checkout = realpathSync(packagePath(''));
  const folders = new Set([checkout]);
  // A Set's iterator also visits what is added on the way.
  for (const folder of folders) {
    for (const name of Object.keys(manifestIn(folder).dependencies ?? {})) {
      if (!INSTALL_TIME_ONLY.has(name)) folders.add(locate(name, folder));
    }
  }
  folders.delete(checkout);
  return [...folders].sort().map((folder) => {
    const { name, version, license } = manifestIn(folder);
    return { name, version, licence: license, folder: relative(checkout, folder) };
  });
}

/** Copies the code alone: no tests, documents, types or C sources. */
export function copyDependency({ folder }: Dependency, home: string): void {
  for (const file of filesUnder(packagePath(folder))) {
    if (!RUNTIME_FILE.test(file) || UNUSED_FOLDER.test(file) || /^\.|\/\./.test(file)) continue;
    cpSync(packagePath(join(folder, file)), join(home, folder, file));
  }
}

/** The text of its licence file, or of its README's section on the licence. */
export function noticeOf({ name, folder }: Dependency): string {
  const names = readdirSync(packagePath(folder)).sort();
  const textsOf = (pattern: RegExp): string[] =>
    names.filter((file) => pattern.test(file)).map((file) => readFileSync(packagePath(join(folder, file)), 'utf8'));
  const notice =
    textsOf(/^(licen[cs]e|copying|notice)/i).join('\n') || textsOf(/^readme/i)[0]?.split(/^#+ licen[cs]e\s*$/im)[1];
  if (!notice) throw new UserError(`${name} has no licence text, so it cannot be bundled.`, 'Use another package.');
  return notice.replaceAll('\r\n', '\n').trim();
}
