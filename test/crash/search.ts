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

const { firstSeed, count, needs } = workerData;
for (let seed = firstSeed, tried = 1; tried <= count; seed++) {
  if (!suits(seed, needs)) continue;
  parentPort.postMessage({ seed, tried });
  try {
    await simulateCrashes(seed);
  } catch (error) {
    parentPort.postMessage({ seed, tried, failure: error.message });
    break;
  }
  tried++;
}
// A failed run leaves requests behind, which may go on to fail too.
process.exit();
