import type { BlockDevice } from '../base/block-device.js';
import { assemble } from './assembly.js';
import { DirtyLimit } from './cleaning/dirty-limit.js';
import { drainVolumes } from './cleaning/drain.js';
import { freezeVolumes } from './cleaning/freeze.js';
import { Scheduler } from './cleaning/scheduler.js';
import { Maintenance } from './maintenance.js';
import type { Parts } from './parts.js';
import { Admitter } from './read/admitter.js';
import { ReadAhead } from './read/ahead/read-ahead.js';
import { Fetcher } from './read/fetcher.js';
import { Reader } from './read/reader.js';
import { Front } from './requests/front.js';
import { alarmsOf, statusOf } from './status.js';
import { LOAD_RETRY_MS, TICK_MS } from './tuning.js';
import type {
  ByteRange,
  Conditions,
  Engine,
  EngineOptions,
  EngineStatus,
  Footprint,
  Freeze,
  Inspector,
  Progress,
  RequestEvent,
  ScrubReport,
  Settings,
} from './types.js';
import { balanceCosts } from './volume/costs.js';
import { VolumeInspector } from './volume/inspector.js';
import type { VolumeState } from './volume/volume-state.js';
import { drawHotMap } from './warmth/draw.js';
import type { HotMap } from './warmth/hot-map.js';
import { Refill } from './warmth/refill.js';
import { Writer } from './write/writer.js';
import { WriteLimit } from './write-limit.js';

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
  private readonly fronts: Map<VolumeState, Front>;
  private readonly inspectors = new Map<number, Inspector>();
  /** The volumes that clients were given. An operator's command asks for none. */
  private readonly served = new Set<VolumeState>();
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

  relearn(lessons: Float32Array): void {
    this.parts.residency.policy.relearn?.(lessons);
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
    const flush = async (volume: VolumeState): Promise<void> => {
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

  private volumeById(volumeId: number): VolumeState {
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
