import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
} from 'node:fs';
import { rename } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { createMemoryCap } from './memory-cap.js';
import { eventually, runTool } from './run.js';
import { findTool } from './tools.js';

const IS_ROOT = process.getuid?.() === 0;

/** Databases refuse to run as root, so root hands them to their own account. They die with this process. */
export function asUser(user: string, [tool, ...args]: string[]): string[] {
  const identity = IS_ROOT ? ['--reuid', user, '--regid', user, '--init-groups'] : [];
  return ['setpriv', ...identity, '--pdeathsig', 'KILL', findTool(tool) ?? tool, ...args];
}

/** Creates `folder` for `user`, and lets that user through the scratch folders above it. */
export function makeFolderFor(user: string, folder: string): void {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  if (!IS_ROOT) return;
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, user])));
  chownSync(folder, uid, gid);
  for (let above = dirname(resolve(folder)); above.startsWith(`${tmpdir()}/`); above = dirname(above)) {
    chmodSync(above, statSync(above).mode | 0o011);
  }
}

/**
 * Fills `folder` as `initialise` would. In a run of the tests it does that once for each `name`, and copies the result.
 */
export async function initialiseOnce(
  name: string,
  user: string,
  folder: string,
  initialise: (folder: string) => Promise<unknown>,
): Promise<void> {
  const run = process.env.THERMOCLINE_TEST_RUN;
  if (!run) return void (await initialise(folder));
  const template = join(run, name);
  if (!existsSync(template)) {
    const draft = mkdtempSync(`${template}-`);
    makeFolderFor(user, draft);
    await initialise(draft);
    // Another test file may have made it meanwhile.
    if (!existsSync(template))
      await rename(draft, template).catch((error) => {
        if (error.code !== 'ENOTEMPTY') throw error;
      });
  }
  await runTool('cp', ['--archive', '--sparse=never', '--reflink=never', `${template}/.`, folder]);
}

/** A process's state letter and parent, unless it is gone. */
function inspect(pid: number) {
  try {
    const [state, parent] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
    return { state, parent: Number(parent) };
  } catch {
    return undefined;
  }
}

const isGone = (pid: number) => (inspect(pid)?.state ?? 'Z') === 'Z';

function childrenOf(parent: number): number[] {
  const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
  return pids.filter((pid) => inspect(pid)?.parent === parent);
}

function killNow(pid: number): void {
  try {
    process.kill(pid, 'SIGKILL');
  } catch {
    // It has just ended.
  }
}

export interface ServerOptions {
  user: string;
  /** Given a folder for the socket, which is short and off the volume under test. */
  command: (runFolder: string) => string[];
  /** Rejects until the server takes connections. */
  probe: (runFolder: string) => Promise<unknown>;
  stopSignal: NodeJS.Signals;
  memoryBytes?: number;
}

/** Starts a database server and waits until it answers. */
export async function startServer({ user, command, probe, stopSignal, memoryBytes }: ServerOptions) {
  const runFolder = mkdtempSync(join(tmpdir(), `thermocline-${user}-`));
  makeFolderFor(user, runFolder);
  const cap = memoryBytes === undefined ? undefined : createMemoryCap(memoryBytes);
  const plain = asUser(user, command(runFolder));
  const [file, ...args] = cap ? cap.wrap(plain) : plain;
  const child = spawn(file, args, { cwd: runFolder, stdio: ['ignore', 'pipe', 'pipe'] });
  const exited = once(child, 'exit');
  const hasExited = () => child.exitCode !== null || child.signalCode !== null;
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output = (output + chunk).slice(-100_000);
    });
  }

  async function end(signal: NodeJS.Signals) {
    if (!hasExited()) {
      // Stopped first, so that it starts no child after they are listed.
      if (signal === 'SIGKILL') child.kill('SIGSTOP');
      const children = signal === 'SIGKILL' ? childrenOf(child.pid) : [];
      child.kill(signal);
      children.forEach(killNow);
      await exited;
      await eventually("the server's children to end", () => children.every(isGone));
    }
    await cap?.remove();
    rmSync(runFolder, { recursive: true, force: true });
  }
  let ending: Promise<void> | undefined;
  const endOnce = (signal: NodeJS.Signals) => {
    ending ??= end(signal);
    return ending;
  };

  try {
    await eventually(`${user}'s server`, () => hasExited() || probe(runFolder).then(() => true), 110_000);
    if (hasExited()) throw new Error('it exited');
  } catch (cause) {
    await endOnce('SIGKILL');
    throw new Error(`${user}'s server did not start:\n${output}`, { cause });
  }
  return {
    runFolder,
    pid: child.pid,
    log: () => output,
    /** A clean shutdown. */
    stop: () => endOnce(stopSignal),
    /** A crash. */
    kill: () => endOnce('SIGKILL'),
  };
}
