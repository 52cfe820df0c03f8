// The process in which crash-mutations.js runs seeds. It loads the source through a loader of its own, which can
// exchange one module while the others stay compiled: a cold start would cost more than most searches.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { compileFunction } from 'node:vm';
import { transformSync } from 'esbuild';

const root = join(import.meta.dirname, '..');
/** By path. Importers look a name up in `exports` at each use, so they see a module that is evaluated again. */
const modules = new Map();

function evaluate(path, source) {
  const define = {
    'import.meta.url': JSON.stringify(pathToFileURL(path).href),
    'import.meta.dirname': JSON.stringify(dirname(path)),
  };
  const { code } = transformSync(source, { loader: 'ts', format: 'cjs', target: 'es2023', define });
  const require = (name) =>
    name.startsWith('.') ? load(join(dirname(path), name.replace(/\.js$/, '.ts'))).exports : createRequire(path)(name);
  const module = {};
  compileFunction(`'use strict';${code}`, ['module', 'require'], { filename: path })(module, require);
  return module.exports;
}

function load(path) {
  if (!modules.has(path)) {
    const source = readFileSync(path, 'utf8');
    modules.set(path, { source, exports: { ...evaluate(path, source) } });
  }
  return modules.get(path);
}

/** Evaluates a module again from its edited source, and returns a function that undoes that. */
function exchange(name, edit) {
  const path = join(root, name);
  const { source, exports } = load(path);
  const original = { ...exports };
  Object.assign(exports, evaluate(path, edit(source)));
  return () => Object.assign(exports, original);
}

const { Random } = load(join(root, 'src/base/random.ts')).exports;
const { drawScenario } = load(join(root, 'test/crash/scenario.ts')).exports;
const { DIRECTED_CHECKS } = load(join(root, 'test/crash/directed.ts')).exports;
const { simulateCrashes } = load(join(root, 'test/crash/world.ts')).exports;

/** Most rules matter only in some scenarios, and drawing one costs far less than running it. */
function suits(seed, { faults = [], ...rest }) {
  const scenario = drawScenario(new Random(seed));
  const hasFaults = faults.every((fault) => scenario.faults.has(fault));
  return hasFaults && Object.entries(rest).every(([name, value]) => scenario[name] === value);
}

/** The rule's directed check if it has one. Otherwise the given seeds, and then `count` that suit. */
function* candidates({ rule, seeds, firstSeed, count, needs }) {
  if (rule in DIRECTED_CHECKS) return yield 'directed';
  yield* seeds;
  for (let seed = firstSeed, left = count; left > 0; seed++) {
    if (!suits(seed, needs)) continue;
    left--;
    yield seed;
  }
}

let failSeed = () => {};
process.on('unhandledRejection', (error) => failSeed(error));

/** It names each seed before it runs it, so that one that never ends can be told. */
async function search(job) {
  let tried = 0;
  for (const seed of candidates(job)) {
    process.send({ seed, tried: ++tried });
    try {
      await new Promise((resolve, reject) => {
        failSeed = reject;
        (seed === 'directed' ? DIRECTED_CHECKS[job.rule]() : simulateCrashes(seed)).then(resolve, reject);
      });
    } catch (error) {
      return { seed, tried, failure: error.message };
    }
  }
  return {};
}

process.on('message', async ({ mutation, ...job }) => {
  const undo = mutation && exchange(`src/${mutation.file}`, (source) => source.replace(mutation.find, mutation.put));
  const found = await search(job);
  // What a failed seed has left running must end before the next begins, and may have spoilt the pool of buffers.
  await new Promise((resolve) => setTimeout(resolve, 1));
  undo?.();
  exchange('src/base/memory/buffer-pool.ts', (source) => source);
  process.send({ ...found, isDone: true });
});
