// Shows that the crash simulation can fail: removes each sync and ordering rule from a copy of the source, in turn,
// and expects the simulation to catch it. Usage: node scripts/crash-mutations.js [SEEDS] [PART OF A RULE'S NAME]
// A rule is tried on up to SEEDS seeds whose scenario has what its `needs` in test/crash/mutations.json ask for.
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { transformWithEsbuild } from 'vite';

/** A seed takes a fraction of a second. */
const ENDLESS_MS = 20_000;
const MOST_ENDLESS_SEEDS = 5;

const [seeds = '4000', wanted = ''] = process.argv.slice(2);
const root = join(import.meta.dirname, '..');
const read = (path) => readFileSync(join(root, path), 'utf8');
const mutations = JSON.parse(read('test/crash/mutations.json')).filter(({ rule }) => rule.includes(wanted));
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

async function judge({ file, find, put, needs = {} }) {
  const path = `src/${file}`;
  if (!sources.get(path).includes(find)) return 'NOT IN THE SOURCE';
  await compile(path, sources.get(path).replace(find, put));
  let found = { seed: 0, isEndless: true };
  // A broken rule may send a seed round in circles, which shows less than a broken promise does.
  for (let tries = 0; found.isEndless && tries < MOST_ENDLESS_SEEDS; tries++) {
    found = await search({ firstSeed: found.seed + 1, count: Number(seeds), needs });
  }
  const { seed, tried, failure, isEndless } = found;
  await compile(path);
  if (isEndless) return `SEED ${seed} DOES NOT END`;
  if (!failure) return 'NOT CAUGHT';
  const control = await search({ firstSeed: seed, count: 1, needs });
  if (control.failure || control.isEndless) return `SEED ${seed} FAILS WITH THE RULE TOO`;
  return `caught by seed ${seed}, try ${tried}: ${failure.split('\n')[0]}`;
}

try {
  writeFileSync(join(copy, 'package.json'), '{ "type": "module" }');
  await Promise.all([...sources.keys()].map((path) => compile(path)));
  let caught = 0;
  for (const mutation of mutations) {
    const verdict = await judge(mutation);
    if (verdict.startsWith('caught')) caught++;
    console.log(`${mutation.rule}\n  ${verdict}`);
  }
  console.log(`Caught ${caught} of ${mutations.length}.`);
  if (caught === 0 || caught < mutations.length) process.exitCode = 1;
} finally {
  rmSync(copy, { recursive: true, force: true });
}
