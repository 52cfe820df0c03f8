import type { BlockDevice } from '../base/io/block-device.js';
import { drawHotMap } from './admin/build-hot-map.js';
import { drainVolumes } from './admin/drain.js';
import { type Freeze, freezeVolumes } from './admin/freeze.js';
import type { HotMap } from './admin/hot-map.js';
import { type Inspector, VolumeInspector } from './admin/inspector.js';
import type { Footprint } from './admin/inventory.js';
import { Refill } from './admin/refill.js';
import type { ScrubReport } from './admin/scrub.js';
import { assemble } from './assembly.js';
import { Scheduler } from './cleaning/cleaners.js';
import { DirtyLimit } from './cleaning/dirty-limit.js';
import type { Settings } from './core/settings.js';
import type { Progress } from './core/tasks.js';
import { Admitter } from './fill/admitter.js';
import { Fetcher } from './fill/fetcher.js';
import { Front } from './frontend/cached-volume.js';
import { Maintenance } from './maintenance.js';
import type { EngineOptions } from './options.js';
import type { Parts } from './parts.js';
import { ReadAhead } from './prefetch/prefetcher.js';
import { Reader } from './read/reader.js';
import { WriteLimit } from './ssd/write-limit.js';
import { alarmsOf, type EngineStatus, statusOf } from './status.js';
import { LOAD_RETRY_MS, TICK_MS } from './tuning.js';
import { balanceCosts } from './volume/costs.js';
import type { RequestEvent } from './volume/request.js';
import type { ByteRange, Volume } from './volume/volume.js';
import { Writer } from './write/writer.js';

/** How the devices are doing, as the caller has watched them. */
export interface Conditions {
  readonly isCacheHung: boolean;
  /** The slow volumes by name, and how many times slower than usual each is. */
  readonly slowdowns: ReadonlyMap<string, number>;
}

/** Made by `openEngine`, which recovers the mapping. No background work runs until `start`. */
export interface Engine {
  start(): void;
  /** Resolves when the whole mapping is in memory, and `status` can be relied on. Rejects if it is damaged. */
  loaded(): Promise<void>;
  /** The cached view of a volume, for clients. */
  volume(volumeId: number): BlockDevice;
  status(): EngineStatus;
  configure(settings: Settings): void;
  /** Returns a function that ends the subscription. */
  onRequest(listener: (event: RequestEvent) => void): () => void;
  /** Writes all that is dirty home and syncs it. Ends under load too. Rejects with a `UserError` that says why not. */
  drain(volumeId?: number, progress?: Progress): Promise<void>;
  /** Drains, then holds writes back. Returns for how long. Rejects if they had to go on early. */
  freeze(volumeIds: readonly number[], freeze: Freeze): Promise<number>;
  /** To be called several times a second. Returns whether requests go round the cache device. */
  adapt(conditions: Conditions): boolean;
  scrub(progress?: Progress): Promise<ScrubReport>;
  inspect(volumeId: number): Inspector;
  /** Reads a range into the SSD, yielding to clients. */
  warm(volumeId: number, range: ByteRange): Promise<void>;
  footprint(volumeId: number, range: ByteRange): Promise<Footprint>;
  /** What is cached and what the policy has learnt, for a later cache to start from. */
  hotMap(): Promise<HotMap>;
  /** Reads what a map lists into the room that is free, yielding to clients. */
  refill(map: HotMap): Promise<void>;
  /** Gives the policy the `model` of one of its kind. */
  importModel(model: Float32Array): void;
  /** Applies the current hints' pins to what is cached already. */
  refreshPins(): Promise<void>;
  /** Merged and sorted. */
  ranges(volumeId: number, which: 'dirty' | 'lost'): Promise<ByteRange[]>;
  /** Durably forgets blocks. 'lost' and 'all' give up writes. Works for an absent volume too. Returns the count. */
  discard(volumeId: number, which: 'clean' | 'lost' | 'all'): Promise<number>;
  /**
   * Whether up to `samples` clean blocks, spread over the cache, equal their home copies. Only while no write reaches
   * the volume: before serving, or while its device holds all requests back and lets `from` past them.
   */
  matchesVolume(volumeId: number, samples: number, from?: Pick<BlockDevice, 'read'>): Promise<boolean>;
  /** Waits for requests and background work, then makes everything durable. Rejects if that fails. */
  close(): Promise<void>;
}

/** Recovers the mapping. It syncs the volumes, and writes nothing to them. */
export async function openEngine(options: EngineOptions): Promise<Engine> {
  const parts = await assemble(options);
  // What a killed daemon wrote may not be durable yet. A failure shows as that volume's alarm.
  await Promise.allSettled(parts.volumes.map((volume) => volume.home.syncClientWrites()));
  return new CacheEngine(parts, options);
}

class CacheEngine implements Engine {
  private readonly scheduler: Scheduler;
  private readonly fetcher: Fetcher;
  private readonly maintenance: Maintenance;
  private readonly ahead: ReadAhead;
  private readonly writeLimit: WriteLimit;
  private readonly fronts: Map<Volume, Front>;
  private readonly inspectors = new Map<number, Inspector>();
  /** The volumes that clients were given. An operator's command asks for none. */
  private readonly served = new Set<Volume>();
  private readonly listeners = new Set<(event: RequestEvent) => void>();
  private readonly syncing = new Set<object>();
  private raisedAlarms = new Set<string>();
  private cancelTick: (() => void) | undefined;
  private loadDueMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly parts: Parts,
    options: EngineOptions,
  ) {
    const { slots, blockBytes } = options.geometry;
    this.writeLimit = new WriteLimit(
      parts.clock,
      slots * blockBytes,
      () => parts.ssd.device.meter.snapshot().writtenBytes,
    );
    const admitter = new Admitter(parts, this.writeLimit);
    const fetcher = new Fetcher(parts, admitter);
    this.fetcher = fetcher;
    this.scheduler = new Scheduler(parts);
    this.maintenance = new Maintenance(parts, fetcher);
    this.ahead = new ReadAhead(parts, fetcher, options);
    const reader = new Reader(parts, admitter, this.ahead);
    const writer = new Writer(parts, this.scheduler, new DirtyLimit(parts, this.scheduler), this.writeLimit);
    this.fronts = new Map(
      parts.volumes.map((volume) => [volume, new Front(parts, volume, reader, writer, this.listeners)]),
    );
    this.configure(parts.settings);
  }

  start(): void {
    if (!this.cancelTick) this.tick();
  }

  loaded(): Promise<void> {
    return this.parts.restorer.loadAll();
  }

  volume(volumeId: number): BlockDevice {
    const volume = this.volumeById(volumeId);
    this.served.add(volume);
    return this.fronts.get(volume) as Front;
  }

  status(): EngineStatus {
    return { ...statusOf(this.parts, this.scheduler, this.ahead), writeLimit: this.writeLimit.status() };
  }

  configure(settings: Settings): void {
    const { parts } = this;
    parts.settings = settings;
    this.writeLimit.configure(settings.writeLimit);
    parts.residency.pinLimitBlocks = Math.floor(settings.pinLimit * parts.residency.plainCapacity);
    parts.ssd.packer.isOn = settings.compression === 'auto';
    this.scheduler.wake();
  }

  onRequest(listener: (event: RequestEvent) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  drain(volumeId?: number, progress?: Progress): Promise<void> {
    const { parts } = this;
    const volumes = volumeId === undefined ? parts.volumes : [this.volumeById(volumeId)];
    return this.operate(() => drainVolumes(parts, this.scheduler, this.maintenance, volumes, progress));
  }

  freeze(volumeIds: readonly number[], freeze: Freeze): Promise<number> {
    const { parts } = this;
    const volumes = volumeIds.map((id) => this.volumeById(id));
    const drain = (): Promise<void> => drainVolumes(parts, this.scheduler, this.maintenance, volumes, freeze.progress);
    return this.operate(() => freezeVolumes(parts, volumes, drain, freeze));
  }

  adapt({ isCacheHung, slowdowns }: Conditions): boolean {
    const { volumes, ssd, table, restorer } = this.parts;
    for (const { name, costs } of volumes) costs.slowdown = slowdowns.get(name) ?? 1;
    ssd.device.detour.steer(isCacheHung, restorer.isDone && table.total.dirty === 0);
    return ssd.device.detour.isTaken;
  }

  scrub(progress?: Progress): Promise<ScrubReport> {
    return this.operate(() => this.maintenance.scrub(progress));
  }

  inspect(volumeId: number): Inspector {
    const inspector = this.inspectors.get(volumeId) ?? new VolumeInspector(this.parts, this.volumeById(volumeId));
    this.inspectors.set(volumeId, inspector);
    return inspector;
  }

  warm(volumeId: number, range: ByteRange): Promise<void> {
    return this.operate(() => this.maintenance.warm(this.volumeById(volumeId), range));
  }

  footprint(volumeId: number, range: ByteRange): Promise<Footprint> {
    return this.operate(() => this.maintenance.footprint(this.volumeById(volumeId), range));
  }

  hotMap(): Promise<HotMap> {
    return this.operate(() => drawHotMap(this.parts));
  }

  refill(map: HotMap): Promise<void> {
    return this.operate(() => new Refill(this.parts, this.fetcher, map).run());
  }

  importModel(model: Float32Array): void {
    this.parts.residency.policy.importModel?.(model);
  }

  refreshPins(): Promise<void> {
    return this.operate(() => this.maintenance.refreshPins());
  }

  ranges(volumeId: number, which: 'dirty' | 'lost'): Promise<ByteRange[]> {
    return this.operate(() => this.maintenance.ranges(volumeId, which));
  }

  discard(volumeId: number, which: 'clean' | 'lost' | 'all'): Promise<number> {
    return this.operate(() => this.maintenance.discard(volumeId, which));
  }

  matchesVolume(volumeId: number, samples: number, from?: Pick<BlockDevice, 'read'>): Promise<boolean> {
    const volume = this.volumeById(volumeId);
    return this.parts.tasks.run(() => this.maintenance.matchesVolume(volume, samples, from ?? volume.home));
  }

  async close(): Promise<void> {
    const { parts } = this;
    this.cancelTick?.();
    const quiet = parts.tasks.quiet();
    this.scheduler.hurry();
    await quiet;
    const flush = async (volume: Volume): Promise<void> => {
      await volume.home.syncClientWrites();
      volume.tails.closeAll();
      parts.ssd.logSynced(volume);
      await parts.ssd.journal.trusted();
      // To a client a stop is a flush. An operator's command must be able to look at a failed cache and leave.
      if (this.served.has(volume)) await this.scheduler.rescueDoubtful(volume);
    };
    const synced = await Promise.allSettled(parts.volumes.map(flush));
    await parts.ssd.journal.sealed();
    for (const result of synced) if (result.status === 'rejected') throw result.reason;
  }

  /** An operator's task may look at any block, so it waits for the whole mapping. */
  private operate<T>(task: () => Promise<T>): Promise<T> {
    const { tasks, restorer } = this.parts;
    return tasks.run(restorer.isDone ? task : () => this.loaded().then(task));
  }

  private volumeById(volumeId: number): Volume {
    const volume = this.parts.volumes.find((candidate) => candidate.id === volumeId);
    if (!volume) throw new RangeError(`no volume has the id ${volumeId}`);
    return volume;
  }

  private tick(): void {
    const { parts } = this;
    const periodMs = Math.max(10, Math.min(TICK_MS, parts.settings.maxDirtyAgeMs / 8));
    this.cancelTick = parts.clock.after(periodMs, () => this.tick());
    if (parts.clock.nowMs() >= this.loadDueMs) this.loadInBackground();
    balanceCosts(parts.volumes.map((volume) => volume.costs));
    // Keeps recovery short, and the clean blocks that wait for a sync few.
    this.syncInBackground(parts.ssd, () => parts.ssd.journal.sealed().then(() => parts.ssd.pool.reclaim()));
    for (const volume of parts.volumes) {
      volume.tails.closeIdle(parts.clock.nowMs());
      parts.ssd.logSynced(volume);
      if (volume.unlogged.size > 0) this.syncInBackground(volume, () => volume.home.syncClientWrites());
    }
    this.scheduler.wake();
    this.ahead.tick();
    this.logAlarms();
  }

  /** A failure shows as an alarm until a later try succeeds. */
  private loadInBackground(): void {
    this.loadDueMs = Number.POSITIVE_INFINITY;
    this.loaded().then(
      () => {
        this.scheduler.start();
        this.scheduler.wake();
      },
      () => {
        this.loadDueMs = this.parts.clock.nowMs() + LOAD_RETRY_MS;
      },
    );
  }

  /** A failure stays with the journal or the volume, and shows as an alarm. */
  private syncInBackground(subject: object, sync: () => Promise<void>): void {
    if (this.syncing.has(subject)) return;
    this.syncing.add(subject);
    const done = (): boolean => this.syncing.delete(subject);
    this.parts.tasks.run(sync).then(done, done);
  }

  private logAlarms(): void {
    const raised = new Set<string>();
    for (const { kind, volume, message } of alarmsOf(this.parts, this.scheduler)) {
      const name = `${kind} ${volume}`;
      raised.add(name);
      if (!this.raisedAlarms.has(name)) this.parts.log.error({ alarm: kind, volume }, message);
    }
    this.raisedAlarms = raised;
  }
}
