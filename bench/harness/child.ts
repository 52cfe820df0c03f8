import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Cleanup } from '../../src/base/async/cleanup.js';
import { KIB } from '../../src/base/units.js';
import { findTool } from '../../test/support/tools.js';

const START_LIMIT_MS = 600_000;
const POLL_MS = 5;
/** The unit of /proc/PID/stat, USER_HZ, is the same on every architecture that Node runs on. */
const TICKS_PER_SECOND = 100;

export interface Child {
  readonly pid: number;
  /** Throws, with the child's output, if it has ended. */
  expectRunning(): void;
  signal(signal: NodeJS.Signals): void;
  kill(): Promise<void>;
}

/** Starts a process that lives until `cleanup` runs, and waits for `readyPath` to appear if one is given. */
export async function startChild(cleanup: Cleanup, [tool, ...args]: string[], readyPath?: string): Promise<Child> {
  if (readyPath) rmSync(readyPath, { force: true });
  const spawned = spawn(findTool(tool) ?? tool, args, { stdio: ['ignore', 'pipe', 'pipe'] });
  const closed = once(spawned, 'close');
  let output = '';
  for (const stream of [spawned.stdout, spawned.stderr]) {
    stream.on('data', (chunk) => {
      output = (output + chunk).slice(-4000);
    });
  }
  const child: Child = {
    pid: spawned.pid,
    expectRunning(): void {
      if ((spawned.exitCode ?? spawned.signalCode) !== null) throw new Error(`${tool} ${args[0]} ended:\n${output}`);
    },
    signal: (signal) => void spawned.kill(signal),
    async kill(): Promise<void> {
      spawned.kill('SIGKILL');
      await closed;
    },
  };
  cleanup.add(child.kill);
  for (const deadlineMs = Date.now() + START_LIMIT_MS; readyPath && !existsSync(readyPath); await sleep(POLL_MS)) {
    child.expectRunning();
    if (Date.now() > deadlineMs) throw new Error(`${readyPath} did not appear:\n${output}`);
  }
  return child;
}

function procField(pid: number, file: string, name: string): number {
  return Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(readFileSync(`/proc/${pid}/${file}`, 'utf8'))[1]);
}

export function residentBytes(pid: number): number {
  return procField(pid, 'status', 'VmRSS') * KIB;
}

/** What the process has written to files, not counting sockets. */
export function storedBytes(pid: number): number {
  return procField(pid, 'io', 'write_bytes');
}

export function cpuSeconds(pid: number): number {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ').slice(11, 13);
  return (Number(user) + Number(system)) / TICKS_PER_SECOND;
}
