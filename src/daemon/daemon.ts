import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { undoOnFailure } from '../base/async/cleanup.js';
import { Mutex } from '../base/async/mutex.js';
import { DisabledComponents } from '../cache/core/disabled-components.js';
import type { Progress } from '../cache/core/tasks.js';
import type { Engine } from '../cache/engine.js';
import { loadConfig } from '../config/load.js';
import type { Config } from '../config/schema.js';
import { ControlServer } from '../protocols/control/server.js';
import { CONTROL_SOCKET } from '../protocols/control/socket-address.js';
import { fuseSocketPath } from '../protocols/fuse/client.js';
import { FuseServer } from '../protocols/fuse/server.js';
import { NbdServer } from '../protocols/nbd/server/server.js';
import type { Daemon, ReloadReport } from './context/daemon.js';
import { RuntimeFiles } from './health/runtime-files.js';
import { createLog } from './log.js';
import type { Metrics } from './metrics/metrics.js';
import { MetricsListener } from './metrics/metrics-listener.js';
import { HintService } from './routes/hint-service.js';
import { streamTo } from './routes/operation-routes.js';
import { planReload } from './serving/reload-plan.js';
import { ReloadableCache } from './serving/reloadable-cache.js';
import { lockCache } from './setup/prepare.js';
import { lockPath, lockState } from './state/state-lock.js';
import type { WrapVolume } from './volumes/volume-set.js';

interface DaemonOptions {
  /** JSON lines on standard output unless given. */
  readonly log?: Logger;
  /** Puts a layer in front of a volume: the demo and the benchmarks add a modelled disk. */
  readonly wrapVolume?: WrapVolume;
  /**
   * Called once clients can connect, after a reload, and whenever one was dropped. The kernel's NBD client does not
   * reconnect or notice a larger volume by itself.
   */
  readonly reconnectClients?: (daemon: Pick<Daemon, 'config' | 'volumes' | 'log'>) => Promise<void>;
}

/** Resolves once clients can connect. If it rejects, it has released everything. */
export function startDaemon(initialConfig: Config, options: DaemonOptions = {}): Promise<Daemon> {
  return undoOnFailure(async (cleanup) => {
    let stopping: Promise<void> | undefined;
    const reloading = new Mutex();
    const reloadListeners: ((config: Config) => unknown)[] = [];
    const log = options.log ?? createLog(initialConfig);
    const disabled = new DisabledComponents(log);
    const hints = new HintService(initialConfig, disabled);
    const control = new ControlServer(log);
    const hasClients = (name: string): boolean => server.hasClients(name) || fuse.hasClients(name);
    const reconnect = async (): Promise<void> => options.reconnectClients?.(daemon);

    async function reload(progress?: Progress): Promise<ReloadReport> {
      const isServed = (name: string): boolean => daemon.volumes.some((volume) => volume.name === name);
      const plan = planReload(daemon.config, loadConfig(initialConfig.file), isServed);
      await metrics.moveTo(plan.config.metrics?.listen);
      const changes = await served.reload(plan.config, hasClients, progress).catch(async (error) => {
        if (!stopping) await metrics.moveTo(daemon.config.metrics?.listen);
        throw error;
      });
      if (!options.log) log.level = plan.config.log.level;
      for (const listener of reloadListeners) await listener(plan.config);
      if (changes.length > 0) await reconnect();
      const report = changes.length > 0 ? { ...plan.report, changes } : plan.report;
      log[report.needs_restart.length > 0 ? 'warn' : 'info'](report, 'reloaded the configuration');
      return report;
    }

    const daemon: Daemon = {
      get config(): Config {
        return served.view.config;
      },
      get volumes(): Daemon['volumes'] {
        return served.view.volumes;
      },
      get engine(): Engine {
        return served.current.daemon.engine;
      },
      get metrics(): Metrics {
        return served.current.daemon.metrics;
      },
      log,
      hints: hints.table,
      control,
      status: () => served.status(),
      reload: (progress) => reloading.run(() => reload(progress)),
      onReload: (listener) => void reloadListeners.push(listener),
      onStop: (step) => cleanup.add(step),
      stop: () => (stopping ??= served.prepareToStop().then(() => cleanup.run())),
    };

    const { stateDir } = initialConfig;
    const runtimeFiles = cleanup.closing(new RuntimeFiles(log));
    let unlock: (() => void) | undefined;
    cleanup.add(() => unlock?.());
    await runtimeFiles.keep(lockPath(stateDir), async () => {
      if (unlock) mkdirSync(stateDir, { recursive: true, mode: 0o700 });
      const unlockFormer = unlock;
      unlock = await (unlock ? lockState(stateDir) : lockCache(initialConfig));
      unlockFormer?.();
    });
    const services = {
      log,
      hints,
      control,
      reload: daemon.reload,
      stop: daemon.stop,
      disabled,
      alarms: () => [...runtimeFiles.alarms(), ...disabled.alarms()],
    };
    const served = cleanup.closing(
      new ReloadableCache(services, {
        log,
        hints: hints.lookup,
        pages: hints.table.pages,
        wrapVolume: options.wrapVolume,
      }),
    );
    cleanup.closing(control);
    cleanup.add(() => served.stopFeatures());
    await served.open(initialConfig);
    const metrics = cleanup.closing(new MetricsListener(async () => (await served.whenOpen()).daemon.metrics, log));
    await metrics.moveTo(initialConfig.metrics?.listen);
    const server = cleanup.closing(new NbdServer({ exports: served.exports.offered, log, onDropped: reconnect }));
    const fuse = cleanup.closing(new FuseServer(served.exports.offered, log));

    control.route('GET', '/v1/status', () => daemon.status());
    control.route('POST', '/v1/reload', ({ send }) => daemon.reload(streamTo(send, 'reload', log).progress));
    await runtimeFiles.keep(join(stateDir, CONTROL_SOCKET), () => control.listen(stateDir));
    const { socket, listen, tls } = initialConfig.nbd;
    if (listen) await server.listenTcp({ ...listen, tls });
    await runtimeFiles.keep(fuseSocketPath(stateDir), () => fuse.listen(stateDir));
    // The Unix socket comes last: once it is there, everything works.
    await runtimeFiles.keep(socket, () => server.listenUnix(socket));
    cleanup.closing(runtimeFiles);
    await reconnect();
    const { mode, policy, cached_blocks, dirty_blocks, io_path } = daemon.status();
    const volumes = daemon.volumes.map(({ name }) => name);
    log.info({ socket, volumes, mode, policy, cached_blocks, dirty_blocks, io_path }, 'serving');
    return daemon;
  });
}
