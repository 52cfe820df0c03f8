// Shows that the crash simulation can fail: removes each sync and ordering rule from the source in memory, in turn,
// and expects the seed that test/crash/mutations.json stores for it to fail. A rule that few seeds break has a check in
// test/crash/directed.ts instead.
//
//   node scripts/crash-mutations.js [--store] [--tries 4000] [--unseeded] [PART OF A RULE'S NAME...]
//
// Any change to the order of the engine's I/O shifts what a seed does. So where the stored seed passes, others are tried
// whose scenario has what the rule `needs`, and --store writes the one that fails to the file.
import { fork } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';

/** A seed takes a fraction of a second. */
const ENDLESS_MS = 30_000;
const MOST_ENDLESS_SEEDS = 5;

const { values: options, positionals } = parseArgs({
  options: { store: { type: 'boolean' }, unseeded: { type: 'boolean' }, tries: { type: 'string', default: '4000' } },
  allowPositionals: true,
});
const root = join(import.meta.dirname, '..');
const listPath = join(root, 'test/crash/mutations.json');
const readList = () => JSON.parse(readFileSync(listPath, 'utf8'));
const mutations = readList()
  .filter(({ rule }) => positionals.length === 0 || positionals.some((part) => rule.includes(part)))
  .filter(({ seed }) => !options.unseeded || seed === undefined);

function endWorker(lane) {
  lane.worker?.removeAllListeners('message').removeAllListeners('exit').kill('SIGKILL');
  lane.worker = undefined;
}

/** Resolves with the seed that failed, how many were tried and why, or with the one that did not end. */
function search(lane, job) {
  // A process, unlike a thread, can be ended wherever a broken rule has sent it.
  lane.worker ??= fork(join(import.meta.dirname, 'crash-mutations-worker.js'));
  const { worker } = lane;
  return new Promise((resolve, reject) => {
    let watchdog;
    worker.removeAllListeners('message').removeAllListeners('exit');
    worker.on('exit', (code, signal) => reject(new Error(`The worker ended with ${signal ?? code} on: ${job.rule}`)));
    worker.on('message', (message) => {
      clearTimeout(watchdog);
      if (message.isDone) return resolve(message);
      watchdog = setTimeout(() => {
        endWorker(lane);
        resolve({ ...message, isEndless: true });
      }, ENDLESS_MS);
    });
    worker.send(job);
  });
}

async function findSeed(lane, mutation) {
  const { rule, file, find, needs = {}, seed } = mutation;
  if (!readFileSync(join(root, 'src', file), 'utf8').includes(find)) return { problem: 'NOT IN THE SOURCE' };
  const job = { rule, mutation, needs, count: Number(options.tries) };
  let found = await search(lane, { ...job, seeds: seed ? [seed] : [], firstSeed: 1 });
  // A broken rule may send a seed round in circles, which shows less than a broken promise does.
  for (let tries = 1; found.isEndless && found.seed !== 'directed' && tries < MOST_ENDLESS_SEEDS; tries++) {
    found = await search(lane, { ...job, seeds: [], firstSeed: found.seed + 1 });
  }
  if (found.isEndless) return { problem: `SEED ${found.seed} DOES NOT END` };
  if (!found.failure) return { problem: 'NOT CAUGHT' };
  const control = await search(lane, { rule, seeds: [found.seed], count: 0 });
  if (!control.failure && !control.isEndless) return found;
  return { problem: `SEED ${found.seed} FAILS WITH THE RULE TOO: ${control.failure?.split('\n')[0]}` };
}

function storeSeed(rule, seed) {
  const list = readList().map((each) => (each.rule === rule ? { ...each, seed } : each));
  // The formatter wants short arrays on one line.
  const onOneLine = (_, items) => `"faults": [${items.replace(/,\s+/g, ', ')}]`;
  writeFileSync(listPath, `${JSON.stringify(list, null, 2).replace(/"faults": \[\s+([^\]]*")\s+\]/g, onOneLine)}\n`);
}

let [caught, shifted] = [0, 0];
const waiting = [...mutations];

async function runLane(lane) {
  for (let mutation = waiting.shift(); mutation; mutation = waiting.shift()) {
    const { problem, seed, tried, failure } = await findSeed(lane, mutation);
    const bySeed = seed === mutation.seed ? `its stored seed ${seed}` : `try ${tried}, seed ${seed}`;
    const how = seed === 'directed' ? 'its directed check' : bySeed;
    console.log(`${mutation.rule}\n  ${problem ?? `caught by ${how}: ${failure.split('\n')[0]}`}`);
    if (problem) continue;
    caught++;
    if (seed === mutation.seed || seed === 'directed') continue;
    if (options.store) storeSeed(mutation.rule, seed);
    else shifted++;
  }
  endWorker(lane);
}

await Promise.all(Array.from({ length: availableParallelism() }, () => runLane({})));
console.log(`Caught ${caught} of ${mutations.length}.`);
if (shifted > 0) console.log(`${shifted} needed a new seed. Run this with --store to keep them.`);
if (caught === 0 || caught < mutations.length) process.exitCode = 1;
