// Shows that the crash simulation can fail: removes each sync and ordering rule from a copy of the source, in turn,
// and expects the seed that test/crash/mutations.json stores for it to fail.
//
//   node scripts/crash-mutations.js [--store] [--tries 4000] [PART OF A RULE'S NAME]
//
// Any change to the order of the engine's I/O shifts what a seed does. So where the stored seed passes, others are tried
// whose scenario has what the rule `needs`, and --store writes the one that fails to the file.
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import { transformWithEsbuild } from 'vite';

/** A seed takes a fraction of a second. */
const ENDLESS_MS = 30_000;
const MOST_ENDLESS_SEEDS = 5;

const { values: options, positionals } = parseArgs({
  options: { store: { type: 'boolean' }, tries: { type: 'string', default: '4000' } },
  allowPositionals: true,
});
const root = join(import.meta.dirname, '..');
const listPath = join(root, 'test/crash/mutations.json');
const read = (path) => readFileSync(join(root, path), 'utf8');
const readList = () => JSON.parse(readFileSync(listPath, 'utf8'));
const mutations = readList().filter(
  ({ rule }) => positionals.length === 0 || positionals.some((part) => rule.includes(part)),
);
// Read once, so that edits during the run do not mix in.
const sources = new Map(
  ['src', 'test/crash'].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true })
      .filter((name) => name.endsWith('.ts'))
      .map((name) => [join(folder, name), read(join(folder, name))]),
  ),
);
const copy = mkdtempSync(join(tmpdir(), 'thermocline-mutations-'));

async function compile(path, source = sources.get(path)) {
  const { code } = await transformWithEsbuild(source, path, { target: 'es2023' });
  mkdirSync(dirname(join(copy, path)), { recursive: true });
  writeFileSync(join(copy, path.replace(/\.ts$/, '.js')), code);
}

/** Resolves with the last seed tried, how many were, and why it failed if it did. */
async function search(workerData) {
  const worker = new Worker(join(copy, 'test/crash/search.js'), { workerData });
  let latest;
  let watchdog;
  try {
    return await new Promise((resolve, reject) => {
      watchdog = setTimeout(() => resolve({ ...latest, isEndless: true }), ENDLESS_MS);
      worker.on('error', reject).on('exit', () => resolve(latest));
      worker.on('message', (message) => {
        latest = message;
        watchdog.refresh();
      });
    });
  } finally {
    clearTimeout(watchdog);
    await worker.terminate();
  }
}

async function findSeed({ file, find, put, needs = {}, seed }) {
  const path = `src/${file}`;
  if (!sources.get(path)?.includes(find)) return { problem: 'NOT IN THE SOURCE' };
  await compile(path, sources.get(path).replace(find, put));
  const count = Number(options.tries);
  let found = await search({ seeds: seed ? [seed] : [], firstSeed: 1, count, needs });
  // A broken rule may send a seed round in circles, which shows less than a broken promise does.
  for (let tries = 1; found.isEndless && tries < MOST_ENDLESS_SEEDS; tries++) {
    found = await search({ seeds: [], firstSeed: found.seed + 1, count, needs });
  }
  await compile(path);
  if (found.isEndless) return { problem: `SEED ${found.seed} DOES NOT END` };
  return found.failure ? found : { problem: 'NOT CAUGHT' };
}

function storeSeed(rule, seed) {
  const list = readList().map((each) => (each.rule === rule ? { ...each, seed } : each));
  // On one line, as the formatter wants short arrays.
  const json = JSON.stringify(list, null, 2).replace(
    /\[\s+("[^\]{]*")\s+\]/g,
    (_, items) => `[${items.replace(/,\s+/g, ', ')}]`,
  );
  writeFileSync(listPath, `${json}\n`);
}

try {
  writeFileSync(join(copy, 'package.json'), '{ "type": "module" }');
  await Promise.all([...sources.keys()].map((path) => compile(path)));
  const seeds = [];
  let shifted = 0;
  for (const mutation of mutations) {
    const { problem, seed, tried, failure } = await findSeed(mutation);
    const how = seed === mutation.seed ? 'its stored seed' : `try ${tried}, seed`;
    console.log(`${mutation.rule}\n  ${problem ?? `caught by ${how} ${seed}: ${failure.split('\n')[0]}`}`);
    if (problem) continue;
    seeds.push(seed);
    if (seed === mutation.seed) continue;
    if (options.store) storeSeed(mutation.rule, seed);
    else shifted++;
  }
  const control = await search({ seeds: [...new Set(seeds)], count: 0 });
  const isControlBad = Boolean(control?.failure || control?.isEndless);
  if (isControlBad) console.log(`SEED ${control.seed} FAILS WITH EVERY RULE IN PLACE TOO: ${control.failure}`);
  console.log(`Caught ${seeds.length} of ${mutations.length}.`);
  if (shifted > 0) console.log(`${shifted} needed a new seed. Run this with --store to keep them.`);
  if (isControlBad || seeds.length === 0 || seeds.length < mutations.length) process.exitCode = 1;
} finally {
  rmSync(copy, { recursive: true, force: true });
}
