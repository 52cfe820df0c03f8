import { fileURLToPath } from 'node:url';

/** A file of the installed package. Worker threads load `dist/…`, also when tests import the source. */
export function packagePath(relativePath: string): string {
  return fileURLToPath(new URL(`../../../${relativePath}`, import.meta.url));
}
