import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/base/files/package-path.js';
import type { DiskUsage } from '../../src/devices/model/modelled-disk.js';
import { eventually } from '../../test/support/run.js';
import type { Session } from '../harness/benchmark.js';
import { startChild } from '../harness/child.js';
import { EXPORT } from '../harness/peers.js';
import { QUEUE_DEPTH } from './guest.js';
import { tethered } from './tethered.js';

/** A contender's own modelled HDD. It starts without delays. */
export interface Disk {
  readonly socket: string;
  setDelays(on: boolean): void;
  /** For how much of the real clock's time it has been busy, while it had delays. */
  busySeconds(): Promise<number>;
}

export async function startDisk({ folder, cleanup }: Session, image: string, slowdown: number): Promise<Disk> {
  const socket = join(folder, 'hdd.sock');
  const [register, script] = ['register.js', 'hdd-server.ts'].map((name) => packagePath(`bench/harness/${name}`));
  const args = [image, socket, EXPORT, 'hdd', String(1 / slowdown), String(QUEUE_DEPTH)];
  const child = await startChild(
    cleanup,
    tethered([process.execPath, `--import=${register}`, script, ...args]),
    socket,
  );
  return {
    socket,
    setDelays: (on) => child.signal(on ? 'SIGUSR2' : 'SIGHUP'),
    async busySeconds(): Promise<number> {
      child.expectRunning();
      rmSync(`${socket}.json`, { force: true });
      child.signal('SIGWINCH');
      const read = (): DiskUsage => JSON.parse(readFileSync(`${socket}.json`, 'utf8'));
      return (slowdown * (await eventually("the disk's counts", read)).busyMs) / 1000;
    },
  };
}
