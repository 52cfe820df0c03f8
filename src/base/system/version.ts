import { readFileSync } from 'node:fs';
import { packagePath } from '../files/package-path.js';

/** Read once, so that a daemon still gives its own version after an upgrade has replaced its files. */
export const VERSION: string = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')).version;

export function isNewer(version: string, than: string): boolean {
  return version.localeCompare(than, 'en', { numeric: true }) > 0;
}
