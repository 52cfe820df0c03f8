import { panicIfBug } from '../base/assert.js';
import { SingleFlight } from '../base/async/single-flight.js';
import type { BlockDevice } from '../base/io/block-device.js';
import { buildHotMap } from './admin/build-hot-map.js';
import { type Discarded, discardBlocks } from './admin/discard.js';
import { drainVolumes } from './admin/drain.js';
import { type Freeze, type FreezeTimes, freezeVolumes } from './admin/freeze.js';
import type { HotMap } from './admin/hot-map.js';
import { Inspector } from './admin/inspector.js';
import { type Footprint, footprintOf, listRanges } from './admin/inventory.js';
import { matchesVolume } from './admin/match-volume.js';
import { Refill } from './admin/refill.js';
import { type ScrubReport, scrub } from './admin/scrub.js';
import { refreshPins, warmRange } from './admin/warm-and-pin.js';
import { type AssembledEngine, assemble } from './assembly.js';
import { type DeviceConditions, DeviceHealth } from './core/device-health.js';
import type { Settings } from './core/settings.js';
import type { Progress } from './core/tasks.js';
import { CachedVolume } from './frontend/cached-volume.js';
import { type RequestListener, RequestListeners } from './frontend/request-listeners.js';
import type { EngineOptions } from './options.js';
import { alarmsOf, type EngineStatus, statusOf } from './status.js';
import { balanceCosts } from './volume/costs.js';
import type { ByteRange, Volume } from './volume/volume.js';

/** How often unflushed work is made durable and the cleaners look for something to do. */
export const TICK_MS = 1000;
const LOAD_RETRY_MS = 10_000;
const LOG_TAIL_IDLE_MS = 10_000;

/** Recovers the mapping. It syncs the backing disks and writes nothing to them. Background work waits for `start`. */
export async function openEngine(options: EngineOptions): Promise<Engine> {
  const parts = await assemble(options);
  // What a killed daemon wrote may not be durable yet. A failure shows as that volume's alarm.
  await Promise.all(parts.volumes.map((volume) => volume.backing.syncClientWrites().catch(panicIfBug)));
  return new Engine(parts, options.timers !== undefined);
}

/** The cache as the daemon, the simulator and the crash tests use it. */
export class Engine {
  private readonly listeners: RequestListeners;
  /** Only the volumes that clients were given. An operator's command asks for none. */
  private readonly served = new Map<Volume, CachedVolume>();
  private readonly inspectors = new Map<number, Inspector>();
  private readonly sealing: SingleFlight;
  private readonly backingSyncs: Map<Volume, SingleFlight>;
  private readonly health: DeviceHealth | undefined;
  private raisedAlarms = new Set<string>();
  private cancelTick: (() => void) | undefined;
  private loadDueMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly parts: AssembledEngine,
    checksHealth: boolean,
  ) {
    const { context, volumes, ssd, mapping } = parts;
    // A failure stays with the journal or the backing device, and shows as an alarm.
    const inBackground = (sync: () => Promise<void>): SingleFlight =>
      new SingleFlight(() => (context.tasks.isClosing ? Promise.resolve() : context.tasks.run(sync).catch(panicIfBug)));
    this.sealing = inBackground(() => mapping.seal().then(() => ssd.reclaimSlots()));
    this.backingSyncs = new Map(
      volumes.map((volume) => [volume, inBackground(() => volume.backing.syncClientWrites())]),
    );
    this.listeners = new RequestListeners(context);
    this.health = checksHealth ? new DeviceHealth(context.clock, context.timers, this, context.log) : undefined;
    this.configure(context.settings);
  }

  start(): void {
    if (this.cancelTick) return;
    this.tick();
    this.health?.start();
  }

  /** Resolves when the whole mapping is in memory, and `status` can be relied on. Rejects if it is damaged. */
  loaded(): Promise<void> {
    return this.parts.mappingLoader.loadAll();
  }

  /** The cached view of a volume, for clients. */
  volume(volumeId: number): BlockDevice {
    const { parts } = this;
    const volume = this.volumeById(volumeId);
    let cached = this.served.get(volume);
    if (!cached) {
      cached = new CachedVolume(parts, volume, this.listeners);
      this.served.set(volume, cached);
    }
    return cached;
  }

  status(): EngineStatus {
    const status = statusOf(this.parts);
    return { ...status, alarms: [...(this.health?.alarms ?? []), ...status.alarms] };
  }

  configure(settings: Settings): void {
    this.parts.context.settings = settings;
    this.parts.ssd.applySettings();
    this.parts.cleaners.wake();
  }

  /** Returns a function that ends the subscription. */
  onRequest(listener: RequestListener): () => void {
    return this.listeners.add(listener);
  }

  /** Writes back and syncs all that is dirty. It ends under load too. Rejects with a `UserError` that says why not. */
  drain(volumeId?: number, progress?: Progress): Promise<void> {
    const volumes = volumeId === undefined ? this.parts.volumes : [this.volumeById(volumeId)];
    return this.whenLoaded(() => drainVolumes(this.parts, volumes, progress));
  }

  /** How long a drain of the volume would take if its disk were idle. It samples the dirty blocks, once a second at most. */
  drainEstimateMs(volumeId: number): number {
    return this.parts.cleaners.drainEstimateMs([this.volumeById(volumeId)]);
  }

  /** Drains, then holds writes back. Rejects if they had to go on early. */
  freeze(volumeIds: readonly number[], freeze: Freeze): Promise<FreezeTimes> {
    const volumes = volumeIds.map((id) => this.volumeById(id));
    return this.parts.context.tasks.track(() => this.loaded().then(() => freezeVolumes(this.parts, volumes, freeze)));
  }

  /** Acts on a health check, or on a test that stands in for one. Returns whether requests bypass the SSD. */
  adapt({ isCacheHung, slowdowns }: DeviceConditions): boolean {
    const { volumes, ssd } = this.parts;
    for (const { name, costs } of volumes) costs.setSlowdown(slowdowns.get(name) ?? 1);
    ssd.noteHung(isCacheHung);
    return ssd.isBypassed;
  }

  scrub(progress?: Progress): Promise<ScrubReport> {
    return this.whenLoaded(() => scrub(this.parts, progress));
  }

  inspect(volumeId: number): Inspector {
    const inspector = this.inspectors.get(volumeId) ?? new Inspector(this.parts, this.volumeById(volumeId));
    this.inspectors.set(volumeId, inspector);
    return inspector;
  }

  /** Reads a range into the SSD, yielding to clients. */
  async warm(volumeId: number, range: ByteRange): Promise<void> {
    const volume = this.volumeById(volumeId);
    await this.whenLoaded(() => warmRange(this.parts, volume, range));
  }

  async footprint(volumeId: number, range: ByteRange): Promise<Footprint> {
    const volume = this.volumeById(volumeId);
    return this.whenLoaded(() => footprintOf(this.parts, volume, range));
  }

  /** What is cached and what the policy has learnt, for a later cache to start from. */
  hotMap(): Promise<HotMap> {
    return this.whenLoaded(() => buildHotMap(this.parts));
  }

  /** Reads what a map lists into the room that is free, yielding to clients. */
  refill(map: HotMap): Promise<void> {
    return this.whenLoaded(() => new Refill(this.parts, map).run());
  }

  /** Gives the policy the model that another of its kind has learnt. */
  importModel(model: Float32Array): void {
    this.parts.space.policy.importModel(model);
  }

  /** The mapping holds no times, so a volume's recovered dirty data counts as new until it is given its age here. */
  backdateDirtyData(volumeId: number, ageMs: number): void {
    const { context, table } = this.parts;
    table.dirtyWindowsOf(this.volumeById(volumeId)).backdate(context.clock.nowMs() - ageMs);
  }

  /** Applies the current hints' pins to what is cached already. */
  refreshPins(): Promise<void> {
    return this.whenLoaded(() => refreshPins(this.parts));
  }

  /** The ranges are merged and sorted. */
  ranges(volumeId: number, which: 'dirty' | 'lost'): Promise<ByteRange[]> {
    return this.whenLoaded(() => listRanges(this.parts, volumeId, which));
  }

  /** Durably forgets blocks, and returns how many. 'lost' and 'all' give up writes. The volume may be absent. */
  discard(volumeId: number, which: Discarded): Promise<number> {
    return this.whenLoaded(() => discardBlocks(this.parts, volumeId, which));
  }

  /**
   * Whether up to `samples` clean blocks, spread over the cache, equal the backing disk's. Ask only while no write
   * reaches the disk: before serving, or while its device holds all requests back and lets `from` past them.
   */
  matchesVolume(
    volumeId: number,
    samples: number,
    from?: Pick<BlockDevice, 'read'>,
    differsAtBytes?: number,
  ): Promise<boolean> {
    const volume = this.volumeById(volumeId);
    return this.parts.context.tasks.run(() =>
      matchesVolume(this.parts, volume, samples, from ?? volume.backing, differsAtBytes),
    );
  }

  /** Asserts what is too slow to check on every change. It walks the whole cache, so only tests call it. */
  checkInvariants(): void {
    this.parts.table.checkInvariants();
    this.parts.ssd.checkInvariants();
  }

  /** Waits for requests and background work, then makes everything durable. Rejects if that fails. */
  async close(): Promise<void> {
    const { context, volumes, mapping, cleaners } = this.parts;
    this.cancelTick?.();
    this.health?.stop();
    const idle = context.tasks.close();
    cleaners.endPauses();
    await idle;
    const flush = async (volume: Volume): Promise<void> => {
      await volume.backing.syncClientWrites();
      mapping.closeLogTails(volume, Number.POSITIVE_INFINITY);
      await mapping.commit();
      // To a client a stop is a flush. An operator's command must be able to look at a failed cache and leave.
      if (this.served.has(volume)) await cleaners.cleanBlocksInDoubt(volume);
    };
    const flushed = await Promise.allSettled(volumes.map((volume) => context.tasks.run(() => flush(volume))));
    await context.tasks.run(() => mapping.close());
    for (const result of flushed) if (result.status === 'rejected') throw result.reason;
  }

  /** An operator's task may look at any block, so it waits for the whole mapping. */
  private whenLoaded<T>(task: () => Promise<T>): Promise<T> {
    const { context, mappingLoader } = this.parts;
    return context.tasks.run(mappingLoader.isDone ? task : () => this.loaded().then(task));
  }

  private volumeById(volumeId: number): Volume {
    const volume = this.parts.volumes.find((candidate) => candidate.id === volumeId);
    if (!volume) throw new RangeError(`no volume has the id ${volumeId}`);
    return volume;
  }

  private tick(): void {
    const { context, volumes, mapping, cleaners, prefetcher } = this.parts;
    const periodMs = Math.max(10, Math.min(TICK_MS, context.settings.maxDirtyAgeMs / 8));
    this.cancelTick = context.clock.after(periodMs, () => this.tick());
    const nowMs = context.clock.nowMs();
    if (nowMs >= this.loadDueMs) this.loadInBackground();
    balanceCosts(volumes.map((volume) => volume.costs));
    // These syncs keep recovery short, and keep few the clean blocks that a crash would forget.
    mapping.tick(context.settings.mode === 'write-back');
    void this.sealing.run();
    for (const [volume, sync] of this.backingSyncs) {
      mapping.closeLogTails(volume, nowMs - LOG_TAIL_IDLE_MS);
      if (mapping.hasUnjournaledBlocks(volume)) void sync.run();
    }
    cleaners.wake();
    prefetcher.tick();
    this.logNewAlarms();
  }

  /** A failure shows as an alarm until a later try succeeds. */
  private loadInBackground(): void {
    this.loadDueMs = Number.POSITIVE_INFINITY;
    this.loaded().then(
      () => this.parts.cleaners.start(),
      () => {
        this.loadDueMs = this.parts.context.clock.nowMs() + LOAD_RETRY_MS;
      },
    );
  }

  private logNewAlarms(): void {
    const raised = new Set<string>();
    for (const { kind, volume, message } of alarmsOf(this.parts)) {
      const name = `${kind} ${volume}`;
      raised.add(name);
      if (!this.raisedAlarms.has(name)) this.parts.context.log.error({ alarm: kind, volume }, message);
    }
    this.raisedAlarms = raised;
  }
}
