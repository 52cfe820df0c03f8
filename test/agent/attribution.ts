import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { onTestFailed, onTestFinished } from 'vitest';
import { recordTrace } from '../../src/daemon/recording/record.js';
import { HintClient } from '../../src/index.js';
import { readTrace } from '../../src/trace/read-trace.js';
import { commandPath } from '../support/daemon.js';
import { eventually, runTool } from '../support/run.js';

/** Runs `thermocline agent` for one [[database]] until the test ends. */
export function startAgent(daemon, database) {
  daemon.configure({ database: [{ interval: '100ms', ...database }] });
  const child = spawn(process.execPath, [commandPath(), 'agent', '-c', daemon.configPath]);
  const exited = once(child, 'close');
  const stop = async (signal = 'SIGTERM') => {
    child.kill(signal);
    return (await exited)[0];
  };
  const agent = { log: '', stop };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (agent.log += chunk));
  onTestFinished(async () => void (await stop('SIGKILL')));
  onTestFailed(() => console.error(agent.log));
  return agent;
}

/** Waits until the daemon's objects, by name, pass `check`. Throws its last complaint if they never do. */
export function objectsWhen(daemon, check) {
  return eventually('the objects', async () => {
    const { objects } = await new HintClient(daemon.stateDir).objects();
    const byName = Object.fromEntries(objects.map((object) => [object.name, object]));
    await check(byName);
    return byName;
  });
}

/** Where e2fsprogs' filefrag says that a file is, as [start, end) in bytes. */
async function rangesOfFile(path) {
  if (!existsSync(path)) return [];
  const lines = (await runTool('filefrag', ['-e', '-b512', path])).matchAll(
    /^ *\d+: *\d+\.\. *\d+: *(\d+)\.\. *(\d+):/gm,
  );
  return [...lines].map(([, first, last]) => [512 * Number(first), 512 * (Number(last) + 1)]);
}

export async function dropFromPageCache(paths) {
  await runTool('sync', paths);
  for (const path of paths) await runTool('dd', [`if=${path}`, 'iflag=nocache', 'count=0']);
}

/**
 * The share of all reads and writes during `workload` that the daemon gave to the right object. `truth` lists
 * [path, names]: the files, as the database itself gives them, and what each may be called. A request outside
 * them, to the filesystem's journal say, counts as wrong.
 */
export async function attributedShare(daemon, truth, workload) {
  const path = daemon.path(`${randomUUID()}.trace`);
  const stop = new AbortController();
  let recording: Promise<unknown>;
  await new Promise((onProgress, reject) => {
    recording = recordTrace(daemon.stateDir, path, { signal: stop.signal, onProgress }).catch(reject);
  });
  await workload().finally(() => stop.abort());
  await recording;
  const requests = [];
  const { objects } = await readTrace(path, {}, (batch) => requests.push(...batch));
  const places = [];
  for (const [file, ...names] of await truth()) {
    for (const [start, end] of await rangesOfFile(file)) places.push({ start, end, names });
  }
  const counted = requests.filter(({ operation }) => operation === 'read' || operation === 'write');
  const right = counted.filter(({ offsetBytes, hint }) =>
    places
      .find(({ start, end }) => start <= offsetBytes && offsetBytes < end)
      ?.names.includes(objects.get(hint.objectId)),
  );
  if (counted.length < 500) throw new Error(`only ${counted.length} requests reached the daemon`);
  console.info(`${right.length} of ${counted.length} requests went to the right object`);
  return right.length / counted.length;
}
