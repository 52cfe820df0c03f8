import { readFileSync } from 'node:fs';
import { packagePath } from '../files/package-path.js';

/** The version of the files on disk, which an upgrade changes under a running daemon. */
export function installedVersion(): string {
  return JSON.parse(readFileSync(packagePath('package.json'), 'utf8')).version;
}

/** The version of the code that this process runs. */
export const VERSION = installedVersion();

export function isNewer(version: string, than: string): boolean {
  return version.localeCompare(than, 'en', { numeric: true }) > 0;
}
