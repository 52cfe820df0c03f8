// Node 20 runs no TypeScript. These hooks strip the benchmarks' types, and lead their imports of src/ to dist/,
// so that what is measured is the built product.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { transformWithEsbuild } from 'vite';

const SOURCE = new URL('../../src/', import.meta.url).href;
const BUILT = new URL('../../dist/', import.meta.url).href;

export function resolve(specifier, context, next) {
  if (!context.parentURL?.endsWith('.ts') || !specifier.startsWith('.')) return next(specifier, context);
  const url = new URL(specifier, context.parentURL).href.replace(SOURCE, BUILT);
  const typescript = url.replace(/\.js$/, '.ts');
  return next(existsSync(fileURLToPath(typescript)) ? typescript : url, context);
}

export async function load(url, context, next) {
  if (!url.endsWith('.ts')) return next(url, context);
  const path = fileURLToPath(url);
  const { code } = await transformWithEsbuild(await readFile(path, 'utf8'), path, { target: 'es2023' });
  return { format: 'module', source: code, shortCircuit: true };
}
