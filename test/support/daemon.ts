import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'smol-toml';
import { onTestFinished } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { MIB } from '../../src/base/units.js';
import { eventually } from './run.js';
import { scratchFolder } from './tools.js';

/** The built command, precompiled. A module that NODE_OPTIONS preloads must share its imports with the plain one. */
export function commandPath(env = process.env) {
  const run = process.env.THERMOCLINE_TEST_RUN;
  return run && !env.NODE_OPTIONS ? join(run, 'cli.cjs') : packagePath('dist/cli.js');
}

/** Node parses the extra certificates at every start, and nothing here uses them. */
export function environment() {
  return { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
}

/** Runs the built command. Resolves with `{ code, stdout, stderr }` whatever the exit code. */
export function thermocline(args, options = {}): Promise<{ code: number; stdout: string; stderr: string }> {
  return new Promise((resolve) => {
    execFile(
      process.execPath,
      [commandPath(options.env), ...args],
      { maxBuffer: 64 * MIB, env: environment(), ...options },
      (error, stdout, stderr) =>
        resolve({ code: error ? (error.code ?? -1) : 0, stdout: String(stdout), stderr: String(stderr) }),
    );
  });
}

/** Tables merge; an array or undefined replaces what was there. */
function merged(document, changes) {
  const result = { ...document };
  for (const [key, value] of Object.entries(changes)) {
    const isTable = typeof value === 'object' && !Array.isArray(value);
    result[key] = isTable ? merged(document[key] ?? {}, value) : value;
  }
  return result;
}

/**
 * A real daemon over files in a scratch folder, killed when the test ends. By default: a 16 MiB write-back cache in
 * ssd.img, before the 64 MiB volume "data" in data.img. `config` is merged into that, in the TOML file's shape.
 * Each entry of `volumes` makes a sparse file NAME.img of that many bytes.
 */
export class TestDaemon {
  readonly folder = scratchFolder();
  readonly configPath = this.path('thermocline.toml');
  readonly stateDir = this.path('state');
  readonly socket = this.path('nbd.sock');
  /** All that the latest daemon has printed. */
  log = '';
  private child;
  private exited;

  constructor({ config = {}, volumes = { data: 64 * MIB } as Record<string, number> } = {}) {
    for (const [name, sizeBytes] of Object.entries(volumes)) {
      writeFileSync(this.volumePath(name), '');
      truncateSync(this.volumePath(name), sizeBytes);
    }
    const defaults = {
      state_dir: 'state',
      cache: { path: 'ssd.img', size: '16MiB', mode: 'write-back' },
      memory: { size: '2MiB' },
      volume: Object.keys(volumes).map((name) => ({ name, path: `${name}.img` })),
      nbd: { socket: 'nbd.sock' },
    };
    writeFileSync(this.configPath, stringify(merged(defaults, config)));
    onTestFinished(() => this.kill());
  }

  get pid() {
    return this.child.pid;
  }

  path(name) {
    return join(this.folder, name);
  }

  volumePath(name = 'data') {
    return this.path(`${name}.img`);
  }

  uri(name = 'data') {
    return `nbd+unix:///${encodeURIComponent(name)}?socket=${this.socket}`;
  }

  /** Edits the configuration file, without telling the daemon. */
  configure(changes) {
    writeFileSync(this.configPath, stringify(merged(parse(readFileSync(this.configPath, 'utf8')), changes)));
  }

  /** Runs a command on this configuration, whatever its exit code. */
  attempt(...args) {
    return thermocline([...args, '-c', this.configPath]);
  }

  /** Runs a command on this configuration and returns its output. Throws if it fails. */
  async run(...args) {
    const { code, stdout, stderr } = await this.attempt(...args);
    if (code !== 0) throw new Error(`thermocline ${args.join(' ')} exited with ${code}: ${stderr}`);
    return stdout;
  }

  async status() {
    return JSON.parse(await this.run('status', '--json'));
  }

  /** Resolves once the socket is there. Rejects with the daemon's output if it exits first. */
  async start({ args = [], env = {} } = {}) {
    rmSync(this.socket, { force: true });
    this.log = '';
    const child = spawn(
      process.execPath,
      [commandPath({ ...process.env, ...env }), 'serve', '-c', this.configPath, ...args],
      {
        env: { ...environment(), ...env },
        stdio: ['ignore', 'pipe', 'pipe'],
      },
    );
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (this.log += chunk));
    let ended = false;
    this.child = child;
    this.exited = once(child, 'close').then(([code]) => {
      ended = true;
      return code;
    });
    await eventually('the socket', () => ended || existsSync(this.socket));
    if (ended) throw new Error(`serve exited with ${child.exitCode}: ${this.log}`);
    return this;
  }

  /** Resolves with the exit code. */
  stop(signal = 'SIGTERM') {
    this.child?.kill(signal);
    return this.exited;
  }

  async kill() {
    await this.stop('SIGKILL');
  }
}

/** Makes a `TestDaemon`, runs `init` and starts it. */
export async function startDaemon(options?: ConstructorParameters<typeof TestDaemon>[0]) {
  const daemon = new TestDaemon(options);
  await daemon.run('init');
  return daemon.start();
}
