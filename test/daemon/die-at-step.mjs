// Preloaded into a command: kills it just before its Nth sync or rename, where N is DIE_AT_STEP.
// With DIE_AFTER, it counts from when that file appears.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads';

// The mapping syncs on a thread of its own.
if (isMainThread) setEnvironmentData('steps', new SharedArrayBuffer(4));
const steps = new Int32Array(getEnvironmentData('steps'));
let isCounting = !process.env.DIE_AFTER;

function count(owner, name) {
  const original = owner[name];
  owner[name] = function (...parameters) {
    isCounting ||= fs.existsSync(process.env.DIE_AFTER);
    if (isCounting && Atomics.add(steps, 0, 1) + 1 === Number(process.env.DIE_AT_STEP))
      process.kill(process.pid, 'SIGKILL');
    return original.apply(this, parameters);
  };
}

if (isMainThread) {
  const handle = await fs.promises.open(process.execPath);
  for (const name of ['sync', 'datasync']) count(Object.getPrototypeOf(handle), name);
  await handle.close();
  for (const name of ['fsyncSync', 'renameSync']) count(fs, name);
  count(fs.promises, 'rename');
}
count(fs, 'fdatasyncSync');
syncBuiltinESMExports();
