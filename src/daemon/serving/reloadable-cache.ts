import { setTimeout as sleep } from 'node:timers/promises';
import { withCleanup } from '../../base/async/cleanup.js';
import { withTimeout } from '../../base/async/timeout.js';
import { messageOf, UserError } from '../../base/errors.js';
import { collectGarbage } from '../../base/memory/collect-garbage.js';
import { installedVersion, VERSION } from '../../base/system/version.js';
import { formatDuration } from '../../base/units.js';
import type { Progress } from '../../cache/core/tasks.js';
import type { Config } from '../../config/schema.js';
import type { Daemon } from '../context/daemon.js';
import type { OpenOptions } from '../setup/open-cache.js';
import type { OpenReason } from '../setup/prepare.js';
import { cancelReplacement, recordReplacement } from '../setup/replacement.js';
import type { StatusReport } from '../status/status-report.js';
import { checkRemovals, mustStayOpen, planDeviceChanges } from './device-changes.js';
import { Exports } from './exports.js';
import { drainInWriteThrough, quiesce } from './quiesce.js';
import { type DaemonServices, openWithFeatures, type RunningCache } from './running-cache.js';

/** How long clients are held for the requests ahead of them, before a reload gives up. */
const QUIESCE_MS = 10_000;
const RETRY_EVERY_MS = 1000;

type HasClients = (volume: string) => boolean;

/** Opening the cache starts threads from the files on disk, and those of another version may store another format. */
function checkNotUpgraded(): void {
  const installed = installedVersion();
  if (installed === VERSION) return;
  throw new UserError(
    `Version ${installed} has been installed since this daemon, of version ${VERSION}, was started.`,
    'Nothing was changed. Restart the daemon, which also applies the configuration.',
  );
}

/**
 * The daemon's cache. To change its volumes or its SSD, it is closed and opened again while clients wait at a gate.
 * So a reload takes the steps of a stop and a start, with their checks, and is as safe to interrupt.
 */
export class ReloadableCache {
  readonly exports = new Exports();
  private running?: RunningCache;
  /** What `status` shows while a reload has the cache closed. */
  private last!: Pick<Daemon, 'config' | 'volumes'> & { status: StatusReport };
  private reopening?: Promise<void>;
  private isStopping = false;

  constructor(
    private readonly services: DaemonServices,
    private readonly options: OpenOptions,
  ) {}

  get current(): RunningCache {
    if (!this.running) throw new UserError('The cache is being opened again.', 'Try again in a moment.');
    return this.running;
  }

  /** Waits for a reload that has closed the cache to open it again. */
  async whenOpen(): Promise<RunningCache> {
    await Promise.allSettled([this.reopening]);
    return this.current;
  }

  get view(): Pick<Daemon, 'config' | 'volumes'> {
    return this.running?.daemon ?? this.last;
  }

  status(): StatusReport {
    return this.running?.daemon.status() ?? this.last.status;
  }

  async open(config: Config, options: Partial<OpenOptions> = { openReason: 'start' }): Promise<void> {
    this.running = await openWithFeatures(this.services, config, { ...this.options, ...options });
    this.exports.connect(this.running.cache);
  }

  /** Returns what it changed about the devices, in sentences. Unless it says otherwise, a failure changes nothing. */
  reload(wanted: Config, hasClients: HasClients, progress?: Progress): Promise<readonly string[]> {
    return withCleanup(async (cleanup) => {
      await this.current.cache.files.checkNow();
      const { descriptions, needsFormat } = mustStayOpen(this.view.config, wanted, this.current.cache)
        ? { descriptions: [], needsFormat: false }
        : await planDeviceChanges(this.view.config, wanted, this.current.cache, hasClients, cleanup);
      if (descriptions.length > 0) {
        checkNotUpgraded();
        await this.holdClients(wanted, needsFormat, hasClients, progress);
        this.reopening = this.reopen(wanted, hasClients);
        await this.services.control.pauseFor(this.reopening, 'GET /v1/status');
      }
      await this.current.configure(wanted);
      return descriptions;
    });
  }

  /** Waits for a reload that is reopening the cache, and refuses any later one that would. */
  async prepareToStop(): Promise<void> {
    this.isStopping = true;
    this.running?.endFreezes();
    await Promise.allSettled([this.reopening]);
  }

  async stopFeatures(): Promise<void> {
    await this.running?.stopFeatures();
  }

  async close(): Promise<void> {
    await this.running?.cache.close();
  }

  private async holdClients(
    wanted: Config,
    needsFormat: boolean,
    hasClients: HasClients,
    progress?: Progress,
  ): Promise<void> {
    const { cache, daemon, saveHotMap } = this.current;
    try {
      if (needsFormat) {
        await recordReplacement(wanted, cache.path, cache.id);
        await drainInWriteThrough(cache.engine, progress);
        await saveHotMap();
      }
      const quiescing = quiesce(cache.engine, this.exports.gatedVolumes(hasClients), needsFormat);
      await withTimeout(quiescing, QUIESCE_MS, () => new Error(`it took over ${formatDuration(QUIESCE_MS)}`)).catch(
        (error) => {
          throw new UserError(
            `Cannot finish and flush the clients' requests: ${messageOf(error)}`,
            'Nothing was changed. See `thermocline status`. Detach a volume that has failed, and reload again.',
          );
        },
      );
      checkRemovals(wanted, cache, hasClients);
      if (mustStayOpen(daemon.config, wanted, cache)) {
        throw new UserError('An alarm was raised during the reload.', 'Nothing was changed. See `thermocline status`.');
      }
      if (this.isStopping) throw new UserError('The daemon is stopping.', 'Its next start reads the file.');
    } catch (error) {
      this.exports.release();
      cache.configure(daemon.config.cache.settings);
      if (needsFormat && !this.isStopping) cancelReplacement(wanted);
      throw error;
    }
  }

  /** Returns 'start' if the close failed or a volume has been out of reach, so that the reopening checks everything. */
  private async closeForReload(): Promise<OpenReason> {
    const { cache, daemon, stopFeatures } = this.current;
    this.last = { config: daemon.config, volumes: daemon.volumes, status: daemon.status() };
    this.running = undefined;
    this.exports.forgetEngine();
    const stayedConnected =
      cache.volumes.unavailable.size === 0 &&
      !cache.volumes.open.some(({ revalidator }) => revalidator.hasDisconnected);
    // What clients wrote is durable already.
    const warn = (error: unknown): OpenReason => {
      daemon.log.warn({ reason: messageOf(error) }, 'the cache did not close cleanly');
      return 'start';
    };
    await stopFeatures().catch(warn);
    return cache.close().then(() => (stayedConnected ? 'reload' : 'start'), warn);
  }

  private async reopen(wanted: Config, hasClients: HasClients): Promise<void> {
    const { volumes, alarms } = this.current.cache;
    const isServing = (name: string): boolean =>
      volumes.open.some((one) => one.name === name) &&
      (hasClients(name) || !alarms().some(({ kind, volume }) => kind === 'volume_failed' && volume === name));
    const joining = wanted.volumes.map(({ name }) => name).filter((name) => !isServing(name));
    const openReason = await this.closeForReload();
    this.services.control.keepOnly('GET /v1/status', 'POST /v1/reload');
    collectGarbage();
    await this.open(wanted, { openReason, joining }).catch(async (error) => {
      await this.rollBack(wanted, openReason, hasClients);
      const [problem, remedy] = error instanceof UserError ? [error.problem, error.remedy] : [messageOf(error), ''];
      throw new UserError(problem, `${remedy} The volumes are served as before.`.trim());
    });
  }

  /**
   * Reopens the cache with the former volumes. The new SSD may have been formatted by now, so it tries both SSDs in turn.
   * Clients keep waiting, because an error would bring their database down.
   */
  private async rollBack(wanted: Config, openReason: OpenReason, hasClients: HasClients): Promise<void> {
    const { config, volumes, status } = this.last;
    const failed = status.alarms.flatMap(({ kind, volume }) => (kind === 'volume_failed' ? (volume ?? []) : []));
    const without = failed.filter((name) => !hasClients(name) || !volumes.some((one) => one.name === name));
    for (let attempt = 0; !this.isStopping; attempt++) {
      try {
        const cache = attempt % 2 === 0 ? wanted.cache : config.cache;
        return await this.open({ ...config, cache }, { openReason: attempt < 2 ? openReason : 'start', without });
      } catch (error) {
        if (attempt === 0) continue;
        const message = `Requests are waiting, since the cache cannot be opened again: ${messageOf(error)}`;
        if (attempt === 1) this.services.log.error({ alarm: 'cache_failed' }, message);
        this.last.status = { ...status, alarms: [{ kind: 'cache_failed', message }] };
        await sleep(RETRY_EVERY_MS);
      }
    }
  }
}
