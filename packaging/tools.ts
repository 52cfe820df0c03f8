import { type SpawnSyncOptions, spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { codeOf, UserError } from '../src/base/errors.js';
import { packagePath } from '../src/base/files/package-path.js';

const DEBIAN_PACKAGES: Record<string, string> = {
  'dpkg-deb': 'dpkg',
  'dpkg-shlibdeps': 'dpkg-dev',
  objdump: 'binutils',
  rpmbuild: 'rpm',
  strip: 'binutils',
};

/** Runs a build tool, and returns what it printed. */
export function run(tool: string, args: readonly string[], options: SpawnSyncOptions = {}): string {
  const { error, status, stdout, stderr } = spawnSync(tool, args, { maxBuffer: 1 << 26, ...options });
  if (codeOf(error) === 'ENOENT') {
    const name = DEBIAN_PACKAGES[tool];
    const remedy = name ? `Install it: on Debian it is in the package "${name}".` : 'Check its name.';
    throw new UserError(`${tool} was not found.`, remedy);
  }
  if (error) throw error;
  if (status !== 0) throw new UserError(`${tool} failed: ${String(stderr).trim()}`, 'Correct that, and build again.');
  return String(stdout).trim();
}

export function writeFile(path: string, content: string | Uint8Array, mode = 0o644): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}

/** The files and links under a folder, sorted, with paths relative to it. */
export function filesUnder(folder: string, prefix = ''): string[] {
  return readdirSync(join(folder, prefix), { withFileTypes: true })
    .flatMap((entry) => (entry.isDirectory() ? filesUnder(folder, join(prefix, entry.name)) : join(prefix, entry.name)))
    .sort();
}

/** Reads a file of `packaging/`, and replaces each `@NAME@` in it. */
export function fillTemplate(name: string, values: Record<string, string> = {}): string {
  return readFileSync(packagePath(`packaging/${name}`), 'utf8').replace(/@([A-Z_]+)@/g, (_, key: string) => {
    if (!Object.hasOwn(values, key)) throw new Error(`packaging/${name} needs a value for ${key}.`);
    return values[key];
  });
}
