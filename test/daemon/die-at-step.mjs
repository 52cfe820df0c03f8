// Preloaded into a command: kills it just before its Nth sync or rename, where N is DIE_AT_STEP.
// With DIE_AFTER, it counts from when that file appears.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { isMainThread } from 'node:worker_threads';

let stepsLeft = Number(process.env.DIE_AT_STEP);
let isCounting = !process.env.DIE_AFTER;

function count(owner, name) {
  const original = owner[name];
  owner[name] = function (...parameters) {
    isCounting ||= fs.existsSync(process.env.DIE_AFTER);
    if (isCounting && --stepsLeft === 0) process.kill(process.pid, 'SIGKILL');
    return original.apply(this, parameters);
  };
}

if (isMainThread) {
  const handle = await fs.promises.open(process.execPath);
  for (const name of ['sync', 'datasync']) count(Object.getPrototypeOf(handle), name);
  await handle.close();
  for (const name of ['fsyncSync', 'renameSync']) count(fs, name);
  count(fs.promises, 'rename');
  syncBuiltinESMExports();
}
