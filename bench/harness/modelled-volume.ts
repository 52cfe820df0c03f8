import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/base/files/package-path.js';
import { recordTrace } from '../../src/daemon/recording/record.js';
import { eventually, runTool } from '../../test/support/run.js';
import type { Session } from './benchmark.js';
import { startChild } from './child.js';
import { nbdUri } from './fio.js';
import { EXPORT } from './peers.js';

/** Serves a copy of an image as the simulator's default disk, with real delays divided by `speed`. */
export async function startModelledVolume(
  { folder, cleanup }: Session,
  template: string,
  speed = 1,
): Promise<{ uri: string; busySeconds(): Promise<number> }> {
  const [image, socket, report] = ['data.img', 'hdd.sock', 'busy-ms'].map((name) => join(folder, name));
  await runTool('cp', ['--sparse=auto', template, image]);
  const serve = [`--import=${packagePath('bench/harness/register.js')}`, packagePath('bench/advice-disk.ts')];
  const disk = await startChild(
    cleanup,
    [process.execPath, ...serve, image, socket, EXPORT, report, String(speed)],
    socket,
  );
  const busySeconds = (): Promise<number> => {
    rmSync(report, { force: true });
    disk.signal('SIGUSR2');
    return eventually("the disk's report", () => Number(readFileSync(report, 'utf8')) / 1000);
  };
  return { uri: nbdUri(socket, EXPORT), busySeconds };
}

/** Resolves, once the daemon is being recorded, with what ends the recording. */
export async function startRecording(stateDir: string, path: string): Promise<() => Promise<unknown>> {
  const finished = new AbortController();
  let recording: Promise<unknown>;
  await new Promise((onProgress, reject) => {
    recording = recordTrace(stateDir, path, { signal: finished.signal, onProgress }).catch(reject);
  });
  return () => {
    finished.abort();
    return recording;
  };
}
