import { join } from 'node:path';
import { SingleFlight } from '../../base/async/single-flight.js';
import { messageOf } from '../../base/errors.js';
import { statOrNothing } from '../../devices/local/sysfs.js';
import type { Daemon } from '../context/daemon.js';
import type { OpenCache } from '../setup/open-cache.js';
import { HotMapFile } from './hot-map-file.js';

const SAVE_EVERY_MS = 60_000;
/** Building the map visits every cached block, so it may take only a hundredth of the time. */
const REST_PER_BUSY_MS = 100;
/** A stop does not wait for the map of a larger cache, which changes slowly anyway. */
const MOST_BLOCKS_AT_STOP = 2 ** 19;

/** Keeps the map of what the cache holds up to date, and refills from a map that another cache saved. */
export class HotMapSaver {
  private readonly file: HotMapFile;
  /** The file as this process last read or wrote it. */
  private knownVersion?: string;
  private savedActivity = 0;
  private readonly saving = new SingleFlight(() => this.rebuild());
  private isRefilling = false;
  private isStopped = false;
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly daemon: Daemon,
    private readonly cache: OpenCache,
  ) {
    this.file = new HotMapFile(join(daemon.config.stateDir, 'hot-map.json'));
  }

  async start(): Promise<void> {
    const { daemon } = this;
    daemon.onReload(() => this.loadIfChanged());
    daemon.onStop(async () => {
      clearTimeout(this.timer);
      this.isStopped = true;
      const { cachedBlocks, loadedShare } = daemon.engine.status();
      if (cachedBlocks <= MOST_BLOCKS_AT_STOP && loadedShare === 1) await this.save();
    });
    await this.loadIfChanged();
    this.saveIn(SAVE_EVERY_MS);
  }

  /** Never rejects: the map is only advice. */
  save(): Promise<void> {
    return this.saving.run().catch((error) => {
      if (!this.isStopped) this.daemon.log.warn({ reason: messageOf(error) }, 'cannot save the hot map');
    });
  }

  private saveIn(delayMs: number): void {
    if (this.isStopped) return;
    this.timer = setTimeout(async () => {
      const startMs = performance.now();
      await this.save();
      this.saveIn(Math.max(SAVE_EVERY_MS, (performance.now() - startMs) * REST_PER_BUSY_MS));
    }, delayMs);
  }

  private fileVersion(): string {
    const stats = statOrNothing(this.file.path);
    return `${stats?.ino} ${stats?.ctimeNs} ${stats?.size}`;
  }

  private async loadIfChanged(): Promise<void> {
    const { engine, config, log } = this.daemon;
    if (this.isRefilling || this.knownVersion === this.fileVersion()) return;
    this.knownVersion = this.fileVersion();
    const map = await this.file.read().catch((error) => {
      log.warn({ reason: messageOf(error) }, 'going on without the hot map');
    });
    if (map?.model && map.policy === config.cache.policy) engine.importModel(map.model);
    if (!map || map.cacheId === this.cache.id) return;
    // This is set at a stop too, so that the other cache's map is not overwritten.
    this.isRefilling = true;
    if (this.isStopped) return;
    log.info({}, 'refilling the cache from the hot map');
    engine.refill(map).then(
      () => {
        this.isRefilling = false;
        log.info({ cached_blocks: engine.status().cachedBlocks }, 'refilled the cache');
      },
      // The map stays as it is, so the next start goes on.
      (error) => this.isStopped || log.warn({ reason: messageOf(error) }, 'cannot refill the cache'),
    );
  }

  private async rebuild(): Promise<void> {
    const { engine, config } = this.daemon;
    await this.loadIfChanged();
    const { volumes, settings, cachedBlocks } = engine.status();
    const activity = volumes.reduce((sum, one) => sum + one.admittedBlocks + one.ssdHits + one.writes, 0);
    // A cache that is filling, out of use or broken must not replace the map of a good one.
    const isOutOfUse =
      settings.mode === 'pass-through' || this.cache.alarms().some(({ kind }) => kind === 'cache_failed');
    if (this.isRefilling || isOutOfUse || cachedBlocks === 0 || (activity === this.savedActivity && this.hasMap))
      return;
    const map = await engine.hotMap();
    // A map that someone copied here meanwhile is kept, and loaded next time.
    if (this.knownVersion !== this.fileVersion()) return;
    await this.file.write({ ...map, cacheId: this.cache.id, policy: config.cache.policy });
    this.knownVersion = this.fileVersion();
    this.savedActivity = activity;
  }

  private get hasMap(): boolean {
    return statOrNothing(this.file.path) !== undefined;
  }
}
