import type { Logger } from 'pino';
import { Cleanup, undoOnFailure } from '../../base/async/cleanup.js';
import { systemClock } from '../../base/async/clock.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { DisabledComponents } from '../../cache/core/disabled-components.js';
import type { Config } from '../../config/schema.js';
import type { Daemon } from '../context/daemon.js';
import { Estimates } from '../estimates/estimates.js';
import { HotMapSaver } from '../hot-map/hot-map-saver.js';
import { createMetrics } from '../metrics/cache-metrics.js';
import { DamageRecord } from '../pages/damage.js';
import { serveVerifyAndScan } from '../pages/serve.js';
import { routeTraceTap } from '../recording/tap.js';
import { routeFreeze } from '../routes/freeze-routes.js';
import { type HintService, serveHints } from '../routes/hint-service.js';
import { HintWarnings } from '../routes/hint-warnings.js';
import { routeMetrics } from '../routes/metrics-routes.js';
import { routeOperations } from '../routes/operation-routes.js';
import { type OpenCache, type OpenOptions, openCache } from '../setup/open-cache.js';
import { liveStatus } from '../status/live-status.js';
import type { StatusReport } from '../status/status-report.js';

/** The parts of the daemon that stay when a reload reopens the cache. */
export interface DaemonServices extends Pick<Daemon, 'log' | 'control' | 'reload' | 'stop'> {
  readonly hints: HintService;
  readonly disabled: DisabledComponents;
  alarms(): Alarm[];
}

/** The cache and the features around it, until a stop or a reload closes them. */
export interface RunningCache {
  readonly cache: OpenCache;
  /** The daemon as the features see it. */
  readonly daemon: Daemon;
  /** Applies the keys that change while the cache is open. */
  configure(config: Config): Promise<void>;
  saveHotMap(): Promise<void>;
  /** Lets held writes through, and refuses any further freeze. */
  endFreezes(): void;
  stopFeatures(): Promise<void>;
}

function logWarnings({ ioPath, volumes, warnings }: OpenCache, log: Logger): void {
  if (ioPath?.note) log.warn({ device: 'cache' }, ioPath.note);
  for (const volume of volumes.open) if (volume.ioPath.note) log.warn({ volume: volume.name }, volume.ioPath.note);
  for (const { message, remedy } of warnings()) log.warn({ remedy }, message);
}

/** If it rejects, it has released everything. */
export function openWithFeatures(
  services: DaemonServices,
  config: Config,
  options: OpenOptions,
): Promise<RunningCache> {
  return undoOnFailure(async (cleanup) => {
    const { log, hints, control } = services;
    const damage = new DamageRecord(config.stateDir);
    const opened = cleanup.closing(await openCache(config, options));
    const estimates = new Estimates();
    const cache: OpenCache = {
      ...opened,
      alarms: () => [...opened.alarms(), ...damage.alarms(), ...services.alarms(), ...estimates.alarms()],
    };
    await cache.start();
    logWarnings(cache, log);

    let inForce: Config = { ...config, cache: { ...config.cache, path: cache.path } };
    const features = new Cleanup();
    cleanup.add(() => features.run());
    const reloadListeners: ((config: Config) => unknown)[] = [];
    const hintWarnings = new HintWarnings(systemClock, () => inForce.database);
    const daemon: Daemon = {
      get config(): Config {
        return inForce;
      },
      log,
      engine: cache.engine,
      hints: hints.table,
      volumes: cache.volumes.open.map(({ id, config, device }) => ({ ...config, id, sizeBytes: device.sizeBytes })),
      control,
      metrics: createMetrics(config, cache, services.disabled),
      status(): StatusReport {
        const report = liveStatus(inForce, cache, 'serving');
        const warnings = [...(report.warnings ?? []), ...hintWarnings.list(), ...estimates.warnings()];
        return { ...report, ...estimates.report(), warnings };
      },
      reload: () => services.reload(),
      onReload: (listener) => void reloadListeners.push(listener),
      onStop: (step) => features.add(step),
      stop: () => services.stop(),
    };
    const freezes = new AbortController();
    features.add(() => freezes.abort());
    routeFreeze(daemon, cache, freezes.signal);
    routeOperations(control, cache, log);
    await serveHints(daemon, hints, hintWarnings);
    serveVerifyAndScan(daemon, damage);
    routeTraceTap(daemon, (objectId) => hints.table.objects.get(objectId)?.name);
    routeMetrics(daemon);
    estimates.start(daemon);
    const hotMap = new HotMapSaver(daemon, cache);
    await hotMap.start();
    return {
      cache,
      daemon,
      async configure(reloaded: Config): Promise<void> {
        inForce = reloaded;
        cache.configure(reloaded.cache.settings);
        for (const listener of reloadListeners) await listener(reloaded);
      },
      saveHotMap: () => hotMap.save(),
      endFreezes: () => freezes.abort(),
      stopFeatures: () => features.run(),
    };
  });
}
