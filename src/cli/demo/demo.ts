import { mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pino from 'pino';
import { stringify } from 'smol-toml';
import type { Cleanup } from '../../base/async/cleanup.js';
import { systemClock } from '../../base/async/clock.js';
import { GIB, MIB } from '../../base/units.js';
import { loadConfig } from '../../config/load.js';
import type { Config } from '../../config/schema.js';
import type { Daemon } from '../../daemon/context/daemon.js';
import { startDaemon } from '../../daemon/daemon.js';
import { MetricsListener } from '../../daemon/metrics/metrics-listener.js';
import { formatCache } from '../../daemon/setup/format.js';
import { DEFAULT_HDD } from '../../devices/model/disk-model.js';
import { ModelledDisk } from '../../devices/model/modelled-disk.js';
import { connectNbdDevice } from '../../devices/nbd/nbd-device.js';
import { Workload } from './workload.js';

/** The workload runs on the first. The second is left empty, to play with. */
const VOLUMES = { data: 2 * GIB, spare: 512 * MIB };
const ROUND_MS = 1000;

export interface Round {
  readonly requestsPerSecond: number;
  readonly hits: number;
  readonly misses: number;
}

function writeScratchFiles(folder: string): Config {
  const volume = Object.entries(VOLUMES).map(([name, sizeBytes]) => {
    const path = `${name}.img`;
    writeFileSync(join(folder, path), '');
    truncateSync(join(folder, path), sizeBytes);
    return { name, path };
  });
  const file = join(folder, 'thermocline.toml');
  const cache = { path: 'ssd.img', size: '128MiB', mode: 'write-back' };
  writeFileSync(file, stringify({ cache, memory: { size: '2MiB' }, volume }));
  return loadConfig(file);
}

function nbdUri(config: Config, volume: string): string {
  return `nbd+unix:///${volume}?socket=${config.nbd.socket.split('/').map(encodeURIComponent).join('/')}`;
}

/** A real daemon over scratch files, each volume behind a modelled hard disk. */
export class Demo {
  private constructor(
    readonly daemon: Daemon,
    readonly metricsUrl: string,
    private readonly workload: Workload,
  ) {}

  /** `cleanup` stops the daemon and removes every file. */
  static async start(cleanup: Cleanup): Promise<Demo> {
    const folder = mkdtempSync(join(tmpdir(), 'thermocline-demo-'));
    cleanup.add(() => rmSync(folder, { recursive: true, force: true }));
    const config = writeScratchFiles(folder);
    await formatCache(config, { force: false });
    const daemon = await startDaemon(config, {
      log: pino({ level: 'error' }, process.stderr),
      wrapVolume: (backing) => new ModelledDisk({ model: DEFAULT_HDD, clock: systemClock, backing }),
    });
    cleanup.add(() => daemon.stop());
    const metrics = cleanup.closing(new MetricsListener(async () => daemon.metrics, daemon.log));
    await metrics.moveTo({ host: '127.0.0.1', port: 0 });
    daemon.metrics.requests();
    const client = cleanup.closing(await connectNbdDevice(nbdUri(config, 'data')));
    return new Demo(daemon, metrics.url as string, new Workload(client));
  }

  uri(volume: string): string {
    return nbdUri(this.daemon.config, volume);
  }

  /** Runs the workload for a second, over NBD. */
  async round(cached: boolean): Promise<Round> {
    const { engine, config } = this.daemon;
    const { settings } = config.cache;
    engine.configure(cached ? settings : { ...settings, mode: 'pass-through' });
    const before = this.daemon.status();
    const requestsPerSecond = await this.workload.run(ROUND_MS);
    const after = this.daemon.status();
    return {
      requestsPerSecond,
      hits: after.read_hits - before.read_hits,
      misses: after.read_misses - before.read_misses,
    };
  }
}
