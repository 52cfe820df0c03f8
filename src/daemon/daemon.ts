import type { Logger } from 'pino';
import { undoOnFailure } from '../base/cleanup.js';
import { loadConfig } from '../config/load.js';
import type { Config } from '../config/schema.js';
import { ControlServer } from '../protocols/control/server.js';
import { NbdServer } from '../protocols/nbd/server/server.js';
import { createHintTable, serveHints } from './hints.js';
import { createLog } from './log.js';
import { createMetrics, serveMetrics } from './metrics/monitoring.js';
import { DamageRecord } from './pages/damage.js';
import { serveVerifyAndScan } from './pages/serve.js';
import { routeTraceTap } from './recording/tap.js';
import { planReload } from './reload.js';
import { routeOperations } from './routes/operation-routes.js';
import { type OpenCache, openCache } from './setup/open-cache.js';
import { liveStatus } from './status/live-status.js';
import type { Daemon, DaemonOptions, ReloadReport } from './types.js';

function warnOfSlowPaths({ ioPath, volumes }: OpenCache, log: Logger): void {
  if (ioPath?.note) log.warn({ device: 'cache' }, ioPath.note);
  for (const volume of volumes.open) if (volume.ioPath.note) log.warn({ volume: volume.name }, volume.ioPath.note);
}

/** The features around the engine. Each adds its routes, listeners and steps to stop. */
async function plugIn(daemon: Daemon, damage: DamageRecord): Promise<void> {
  daemon.control.route('GET', '/v1/status', () => daemon.status());
  daemon.control.route('POST', '/v1/reload', () => daemon.reload());
  await serveHints(daemon);
  serveVerifyAndScan(daemon, damage);
  routeTraceTap(daemon, (objectId) => daemon.hints.objects.get(objectId)?.name);
  await serveMetrics(daemon);
}

/** The Unix socket comes last: once it is there, everything works. */
async function serveNbd(daemon: Daemon, cache: OpenCache, options: DaemonOptions): Promise<void> {
  const { engine, volumes, log } = daemon;
  const { socket, listen, tls } = daemon.config.nbd;
  const exports = volumes.map(({ id, name, readOnly }) => ({
    name,
    readOnly,
    device: engine.volume(id),
    sectorBytes: cache.volumes.sectorBytesOf(name),
    description: cache.lineages.advertised(name),
  }));
  const reconnect = async (): Promise<void> => options.reconnectClients?.(daemon);
  const server = new NbdServer({ exports, log, onDropped: reconnect });
  daemon.onStop(() => server.close());
  if (listen) await server.listenTcp({ ...listen, tls });
  await server.listenUnix(socket);
  await reconnect();
}

/** Resolves once clients can connect. If it rejects, it has released everything. */
export function startDaemon(initialConfig: Config, options: DaemonOptions = {}): Promise<Daemon> {
  return undoOnFailure(async (cleanup) => {
    let config = initialConfig;
    let stopping: Promise<void> | undefined;
    const reloadListeners: ((config: Config) => unknown)[] = [];
    const log = options.log ?? createLog(config);
    const hints = createHintTable(config);
    const damage = new DamageRecord(config.stateDir);
    const opened = cleanup.closing(
      await openCache(config, { log, hints: hints.lookup, wrapVolume: options.wrapVolume }),
    );
    const cache: OpenCache = { ...opened, alarms: () => [...opened.alarms(), ...damage.alarms()] };
    await cache.start();
    warnOfSlowPaths(cache, log);
    for (const { message, remedy } of cache.volumes.warnings()) log.warn({ remedy }, message);

    const daemon: Daemon = {
      get config(): Config {
        return config;
      },
      log,
      engine: cache.engine,
      hints,
      volumes: cache.volumes.open.map(({ id, config, device }) => ({ ...config, id, sizeBytes: device.sizeBytes })),
      control: cleanup.closing(new ControlServer(log)),
      metrics: createMetrics(config, cache),
      status: () => liveStatus(config, cache, 'serving'),
      async reload(): Promise<ReloadReport> {
        const plan = planReload(config, loadConfig(config.file));
        config = plan.config;
        cache.engine.configure(config.cache.settings);
        if (!options.log) log.level = config.log.level;
        for (const listener of reloadListeners) await listener(config);
        log[plan.report.needs_restart.length > 0 ? 'warn' : 'info'](plan.report, 'reloaded the configuration');
        return plan.report;
      },
      onReload: (listener) => void reloadListeners.push(listener),
      onStop: (step) => cleanup.add(step),
      stop: () => (stopping ??= cleanup.run()),
    };
    routeOperations(daemon.control, cache, log);
    await plugIn(daemon, damage);
    await daemon.control.listen(config.stateDir);
    await serveNbd(daemon, cache, options);
    const { mode, policy, cached_blocks, dirty_blocks, io_path } = daemon.status();
    const volumes = daemon.volumes.map(({ name }) => name);
    log.info({ socket: config.nbd.socket, volumes, mode, policy, cached_blocks, dirty_blocks, io_path }, 'serving');
    return daemon;
  });
}
