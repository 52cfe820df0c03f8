import { mkdirSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { MIB } from '../src/base/units.js';
import { HOME, type Staged } from './stage.js';
import { run, writeFile } from './tools.js';

/** Commands load their libraries late, so a file that was wrongly left out would otherwise show only in use. */
const LOAD_EVERYTHING = `
  for (const name of process.argv.slice(1)) await import(name);
  const { nativeProblem } = await import('./dist/base/system/native.js');
  if (nativeProblem) throw new Error(nativeProblem);
`;

/** Runs the staged files with the staged Node.js, and throws if they are not a working product. */
export function smokeTest({ root, dependencies }: Staged, scratch: string): void {
  const home = join(root, HOME);
  const node = (...args: string[]): string => run(join(home, 'bin/node'), args, { cwd: home, env: {} });
  const topLevel = dependencies.filter(({ name, folder }) => folder === `node_modules/${name}`);
  node('--input-type=module', '--eval', LOAD_EVERYTHING, ...topLevel.map(({ name }) => name));

  mkdirSync(scratch);
  const [config, ssd, disk] = ['thermocline.toml', 'ssd.img', 'disk.img'].map((name) => join(scratch, name));
  writeFile(disk, '');
  truncateSync(disk, 64 * MIB);
  node('dist/cli.js', 'init', '--config', config, '--cache', ssd, '--cache-size', '16M', '--volume', disk);
  node('dist/cli.js', 'status', '--config', config);
}
