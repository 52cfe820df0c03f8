// The thread on which scripts/crash-mutations.js looks for a failing seed. It names each seed before it runs it.
import { parentPort, workerData } from 'node:worker_threads';
import { Random } from '../../src/base/random.js';
import { drawScenario } from './scenario.js';
import { simulateCrashes } from './world.js';

/** Most rules matter only in some scenarios, and drawing one costs far less than running it. */
function suits(seed, { faults = [], ...rest }) {
  const scenario = drawScenario(new Random(seed));
  const hasFaults = faults.every((fault) => scenario.faults.has(fault));
  return hasFaults && Object.entries(rest).every(([name, value]) => scenario[name] === value);
}

/** The given seeds, and then `count` that suit. */
function* candidates({ seeds, firstSeed, count, needs }) {
  yield* seeds;
  for (let seed = firstSeed, left = count; left > 0; seed++) {
    if (!suits(seed, needs)) continue;
    left--;
    yield seed;
  }
}

let tried = 0;
for (const seed of candidates(workerData)) {
  parentPort.postMessage({ seed, tried: ++tried });
  const unhandled = new Promise((_, reject) =>
    process.removeAllListeners('unhandledRejection').on('unhandledRejection', reject),
  );
  try {
    await Promise.race([simulateCrashes(seed), unhandled]);
  } catch (error) {
    parentPort.postMessage({ seed, tried, failure: error.message });
    break;
  }
}
// A failed run leaves requests behind, which may go on to fail too.
process.exit();
