import type { BlockDevice } from '../base/block-device.js';
import { KeyIndex } from '../base/structures/key-index.js';
import { CHECKPOINT_SHARE, storedEntryBytes } from '../mapping/columns.js';
import type { Geometry } from '../mapping/store.js';
import { Cleaners } from './cleaning/dirty-limit.js';
import { drainVolumes } from './cleaning/drain.js';
import { Core } from './core.js';
import { Maintenance } from './maintenance.js';
import { Admitter } from './read/admitter.js';
import { Fetcher } from './read/fetcher.js';
import { Reader } from './read/reader.js';
import { CachedVolume } from './requests/front.js';
import { alarmsOf, statusOf } from './status.js';
import { ADMISSION_BACKLOG_BYTES, BATCH_BYTES, TICK_MS } from './tuning.js';
import type {
  ByteRange,
  Engine,
  EngineParts,
  EngineStatus,
  Progress,
  RequestEvent,
  ScrubReport,
  Settings,
} from './types.js';
import { balanceCosts } from './volume/costs.js';
import type { Volume } from './volume/volume-state.js';
import { Writer } from './write/writer.js';

/** A frame's key, index, flags and policy. */
const RAM_FRAME_OVERHEAD_BYTES = 40;

/** What the engine needs when the cache is full, without the SSD policy's share. */
export function engineMemoryBytes({ slots, blockBytes }: Geometry, ramBytes: number): number {
  const tableBytes = slots * storedEntryBytes(blockBytes) + KeyIndex.bytesFor(slots) + slots / 4;
  const checkpointBytes = slots * storedEntryBytes(blockBytes) * CHECKPOINT_SHARE;
  const ramTierBytes = ramBytes + (ramBytes / blockBytes) * RAM_FRAME_OVERHEAD_BYTES;
  return Math.ceil(tableBytes + checkpointBytes + ramTierBytes + ADMISSION_BACKLOG_BYTES + BATCH_BYTES);
}

/** Recovers the mapping. It syncs the volumes, and writes nothing to them. */
export async function openEngine(parts: EngineParts): Promise<Engine> {
  const core = await Core.recover(parts);
  // What a killed daemon wrote may not be durable yet. A failure shows as that volume's alarm.
  await Promise.allSettled(core.volumes.map((volume) => volume.home.syncClientWrites()));
  return new CacheEngine(core);
}

class CacheEngine implements Engine {
  private readonly cleaners: Cleaners;
  private readonly maintenance: Maintenance;
  private readonly cachedVolumes: Map<Volume, CachedVolume>;
  /** The volumes that clients were given. An operator's command asks for none. */
  private readonly served = new Set<Volume>();
  private readonly listeners = new Set<(event: RequestEvent) => void>();
  private readonly syncing = new Set<object>();
  private raisedAlarms = new Set<string>();
  private cancelTick: (() => void) | undefined;

  constructor(private readonly core: Core) {
    const admitter = new Admitter(core);
    const fetcher = new Fetcher(core, admitter);
    this.cleaners = new Cleaners(core);
    this.maintenance = new Maintenance(core, fetcher);
    const reader = new Reader(core, admitter, fetcher);
    const writer = new Writer(core, this.cleaners);
    this.cachedVolumes = new Map(
      core.volumes.map((volume) => [volume, new CachedVolume(core, volume, reader, writer, this.listeners)]),
    );
    this.configure(core.settings);
  }

  start(): void {
    if (this.cancelTick) return;
    this.cleaners.start();
    this.tick();
  }

  volume(volumeId: number): BlockDevice {
    const volume = this.volumeById(volumeId);
    this.served.add(volume);
    return this.cachedVolumes.get(volume) as CachedVolume;
  }

  status(): EngineStatus {
    return statusOf(this.core, this.cleaners);
  }

  configure(settings: Settings): void {
    const { core } = this;
    core.settings = settings;
    core.residency.pinLimitBlocks = Math.floor(settings.pinLimit * core.residency.capacity);
    this.cleaners.wake();
  }

  onRequest(listener: (event: RequestEvent) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  drain(volumeId?: number, progress?: Progress): Promise<void> {
    const { core } = this;
    const volumes = volumeId === undefined ? core.volumes : [this.volumeById(volumeId)];
    return core.asTask(() => drainVolumes(core, this.cleaners, this.maintenance, volumes, progress));
  }

  scrub(progress?: Progress): Promise<ScrubReport> {
    return this.core.asTask(() => this.maintenance.scrub(progress));
  }

  warm(volumeId: number, range: ByteRange): Promise<void> {
    return this.core.asTask(() => this.maintenance.warm(this.volumeById(volumeId), range));
  }

  cachedBytes(volumeId: number, range: ByteRange): Promise<number> {
    return this.core.asTask(() => this.maintenance.cachedBytes(this.volumeById(volumeId), range));
  }

  refreshPins(): Promise<void> {
    return this.core.asTask(() => this.maintenance.refreshPins());
  }

  ranges(volumeId: number, which: 'dirty' | 'lost'): Promise<ByteRange[]> {
    return this.core.asTask(() => this.maintenance.ranges(volumeId, which));
  }

  discard(volumeId: number, which: 'clean' | 'lost' | 'all'): Promise<number> {
    return this.core.asTask(() => this.maintenance.discard(volumeId, which));
  }

  matchesVolume(volumeId: number, samples: number): Promise<boolean> {
    return this.core.asTask(() => this.maintenance.matchesVolume(this.volumeById(volumeId), samples));
  }

  async close(): Promise<void> {
    const { core } = this;
    this.cancelTick?.();
    const quiet = core.quiet();
    this.cleaners.hurry();
    await quiet;
    const flush = async (volume: Volume): Promise<void> => {
      await volume.home.syncClientWrites();
      await core.ssd.journal.trusted();
      // To a client a stop is a flush. An operator's command must be able to look at a failed cache and leave.
      if (this.served.has(volume)) await this.cleaners.rescueDoubtful(volume);
    };
    const synced = await Promise.allSettled(core.volumes.map(flush));
    await core.ssd.journal.sealed();
    for (const result of synced) if (result.status === 'rejected') throw result.reason;
  }

  private volumeById(volumeId: number): Volume {
    const volume = this.core.volumes.find((candidate) => candidate.id === volumeId);
    if (!volume) throw new RangeError(`no volume has the id ${volumeId}`);
    return volume;
  }

  private tick(): void {
    const { core } = this;
    const periodMs = Math.max(10, Math.min(TICK_MS, core.settings.maxDirtyAgeMs / 8));
    this.cancelTick = core.clock.after(periodMs, () => this.tick());
    balanceCosts(core.volumes.map((volume) => volume.costs));
    // Keeps recovery short, and the clean blocks that wait for a sync few.
    this.syncInBackground(core.ssd, () => core.ssd.journal.sealed().then(() => core.ssd.pool.reclaim()));
    for (const volume of core.volumes) {
      if (volume.unlogged.size > 0) this.syncInBackground(volume, () => volume.home.syncClientWrites());
    }
    this.cleaners.wake();
    this.logAlarms();
  }

  /** A failure stays with the journal or the volume, and shows as an alarm. */
  private syncInBackground(subject: object, sync: () => Promise<void>): void {
    if (this.syncing.has(subject)) return;
    this.syncing.add(subject);
    const done = (): boolean => this.syncing.delete(subject);
    this.core.asTask(sync).then(done, done);
  }

  private logAlarms(): void {
    const raised = new Set<string>();
    for (const { kind, volume, message } of alarmsOf(this.core, this.cleaners)) {
      const name = `${kind} ${volume}`;
      raised.add(name);
      if (!this.raisedAlarms.has(name)) this.core.log.error({ alarm: kind, volume }, message);
    }
    this.raisedAlarms = raised;
  }
}
