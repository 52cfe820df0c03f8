import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { buildSync } from 'esbuild';
import { packagePath } from '../../src/base/files/package-path.js';

/** These load files of their own, or few commands need them. */
const NOT_BUNDLED = ['better-sqlite3', 'piscina', 'highs', 'pg', 'mysql2', '@jitl/*', 'quickjs-emscripten-core'];

/**
 * The tests start the command over a thousand times, and half of each start is loading and compiling 300 modules.
 * This joins those of dist/ into one script and compiles it once.
 */
function precompileCommand(folder: string): void {
  const { outputFiles } = buildSync({
    entryPoints: [packagePath('dist/cli/program.js')],
    bundle: true,
    write: false,
    platform: 'node',
    format: 'cjs',
    external: NOT_BUNDLED,
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': JSON.stringify(pathToFileURL(packagePath('dist/base/files/package-path.js'))) },
  });
  const source = `(function (require, module) {${outputFiles[0].text}\n})`;
  const [filename, cache] = ['program.js', 'program.cache'].map((name) => join(folder, name));
  setFlagsFromString('--no-lazy');
  const script = new Script(source, { filename });
  setFlagsFromString('--lazy');
  writeFileSync(filename, source);
  writeFileSync(cache, script.createCachedData());
  writeFileSync(
    join(folder, 'cli.cjs'),
    `const { readFileSync } = require('node:fs');
    const [filename, cache, cli] = ${JSON.stringify([filename, cache, packagePath('dist/cli.js')])};
    const script = new (require('node:vm').Script)(readFileSync(filename, 'utf8'), { filename, cachedData: readFileSync(cache) });
    const program = {};
    process.argv[1] = cli;
    script.runInThisContext()(require('node:module').createRequire(cli), program);
    program.exports.run(process.argv);`,
  );
}

/** Makes the folder for what the tests of one run share. */
export function setup() {
  const folder = mkdtempSync(join(tmpdir(), 'thermocline-run-'));
  chmodSync(folder, 0o755);
  process.env.THERMOCLINE_TEST_RUN = folder;
  // Node parses the extra certificates at every start, and no test uses them.
  delete process.env.NODE_EXTRA_CA_CERTS;
  precompileCommand(folder);
  return () => rmSync(folder, { recursive: true, force: true });
}
