import { mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { stringify } from 'smol-toml';
import type { Cleanup } from '../../src/base/async/cleanup.js';
import { packagePath } from '../../src/base/files/package-path.js';
import type { StatusReport } from '../../src/daemon/status/status-report.js';
import { ControlClient } from '../../src/protocols/control/client.js';
import { runTool } from '../../test/support/run.js';
import type { Session } from './benchmark.js';
import { type Child, startChild } from './child.js';
import { type FioResult, fio, type Job, nbdUri, RANDOM_READS } from './fio.js';
import { EXPORT } from './peers.js';

/** Even the smallest RAM tier takes a few reads from the SSD. */
const LEAST_SHARE = { ssd_hits: 0.95, ram_hits: 0.99, read_hits: 0.99, read_misses: 0.98 };
const MOST_WARMING_PASSES = 12;

export interface DaemonOptions {
  /** The folder of the build to run, if not this one. */
  readonly build?: string;
  /** A library to preload into the daemon. */
  readonly preload?: string;
  readonly cacheBytes: number;
  readonly ramBytes: number;
  /** Paths or NBD URIs, by export name. */
  readonly volumes: Record<string, string>;
  /** Further keys of `[cache]`, and of each `[[volume]]`. */
  readonly cache?: Record<string, string | boolean>;
  readonly volume?: Record<string, string>;
}

/** The built daemon in write-back mode, with all else at its default. */
export class BenchDaemon {
  readonly configPath: string;
  readonly cachePath: string;
  readonly stateDir: string;
  readonly socket: string;
  readonly uri: string;
  child: Child;
  private readonly cleanup: Cleanup;

  constructor(
    { folder: parent, cleanup }: Pick<Session, 'folder' | 'cleanup'>,
    private readonly options: DaemonOptions,
  ) {
    const folder = mkdtempSync(join(parent, 'daemon-'));
    this.cleanup = cleanup;
    this.configPath = join(folder, 'thermocline.toml');
    this.cachePath = join(folder, 'ssd.img');
    this.stateDir = join(folder, 'state');
    this.socket = join(folder, 'nbd.sock');
    this.uri = nbdUri(this.socket, EXPORT);
    this.configure({});
  }

  /** Writes the configuration, with these further sections. */
  configure(sections: object): void {
    const { cacheBytes, ramBytes, volumes, cache, volume } = this.options;
    const config = {
      state_dir: this.stateDir,
      cache: { path: this.cachePath, size: `${cacheBytes}B`, mode: 'write-back', ...cache },
      memory: { size: `${ramBytes}B` },
      volume: Object.entries(volumes).map(([name, path]) => ({ name, path, ...volume })),
      nbd: { socket: this.socket },
    };
    writeFileSync(this.configPath, stringify({ ...config, ...sections }));
  }

  command(...args: string[]): string[] {
    return [
      process.execPath,
      join(this.options.build ?? packagePath('.'), 'dist/cli.js'),
      ...args,
      '-c',
      this.configPath,
    ];
  }

  async init(): Promise<this> {
    const [node, ...args] = this.command('init');
    await runTool(node, args);
    return this;
  }

  async start(): Promise<this> {
    const prefix = this.options.preload ? ['env', `LD_PRELOAD=${this.options.preload}`] : [];
    this.child = await startChild(this.cleanup, [...prefix, ...this.command('serve')], this.socket);
    return this;
  }

  status(): Promise<StatusReport> {
    return new ControlClient(this.stateDir).call('GET', '/v1/status');
  }

  /** Waits until the whole mapping is in memory. */
  async loaded(): Promise<void> {
    while ((await this.status()).mapping_loaded < 1) await sleep(100);
  }

  /** The objects that hints have named. */
  async objects(): Promise<{ kind: string }[]> {
    return (await new ControlClient(this.stateDir).call<{ objects: [] }>('POST', '/v1/objects', {})).objects;
  }

  async drain(volume: string): Promise<void> {
    await new ControlClient(this.stateDir).call('POST', '/v1/drain', { volume });
  }

  /** Reads all of the first volume at random until it no longer misses. */
  async warm(job: Job = { bs: '128k' }): Promise<this> {
    for (let pass = 0; pass < MOST_WARMING_PASSES; pass++) {
      const before = await this.status();
      await fio(this.uri, { ...RANDOM_READS, ...job });
      if ((await this.status()).read_misses === before.read_misses) break;
    }
    return this;
  }

  /** Runs a read job on the first volume, and fails unless that tier served it: else the figure would mislead. */
  async measureHits(tier: keyof typeof LEAST_SHARE, job: Job, during?: () => Promise<void>): Promise<FioResult> {
    const hits = async (): Promise<number> => (await this.status()).volumes[0][tier];
    const before = await hits();
    const result = await fio(this.uri, job, during);
    const share = ((await hits()) - before) / result.requests;
    if (share < LEAST_SHARE[tier]) {
      throw new Error(`only ${(100 * share).toFixed(1)}% of the reads were ${tier}`);
    }
    return result;
  }
}

export async function startDaemon(...parameters: ConstructorParameters<typeof BenchDaemon>): Promise<BenchDaemon> {
  return (await new BenchDaemon(...parameters).init()).start();
}
