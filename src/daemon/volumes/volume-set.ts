import type { Cleanup } from '../../base/async/cleanup.js';
import type { UserError, Warning } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { Log } from '../../base/log.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { DeviceTimers } from '../../cache/core/device-timers.js';
import type { Engine } from '../../cache/engine.js';
import type { VolumeOptions } from '../../cache/volume/volume.js';
import type { Config, VolumeConfig } from '../../config/schema.js';
import type { FencedDevice } from '../../devices/fenced-device.js';
import { ignoreFailedSyncs } from '../../devices/ignore-failed-syncs.js';
import type { IoPath } from '../../devices/io-path.js';
import { fileAttributesOf, syncFileAttributes } from '../identity/host-identity.js';
import { SampledDevice } from '../identity/sampled-device.js';
import { isClearOfMountMarks, type Sample } from '../identity/samples.js';
import { describeVolume, findChange } from '../identity/volume-identity.js';
import type { VolumeRecord, VolumeRecords } from '../identity/volume-records.js';
import { CLEAN_BLOCKS_DIFFER, VolumeRevalidator } from '../identity/volume-revalidator.js';
import { openVolume, profiledCosts, readingVolume, VolumeUnavailable } from './open-volume.js';
import { chooseSectorBytes, recordedSectorBytes } from './sector-size.js';
import { startRefusalFor } from './start-refusal.js';
import { findStripes, type KnownStripes } from './volume-stripes.js';
import { type VolumeTraits, volumeWarnings } from './volume-traits.js';

/** Each costs a seek at every start. */
const CLEAN_BLOCKS_COMPARED = 16;

/** How long the clients of other volumes wait for each answer from a volume that a reload brings in. */
export const JOINING_TIMEOUT_MS = 3000;

export interface VolumeSetOptions {
  readonly wrapVolume?: WrapVolume;
  /** Known volumes to leave closed, as if they were missing. */
  readonly without?: readonly string[];
  /** Volumes that a reload adds or takes back. They are given up if they do not answer promptly. */
  readonly joining?: readonly string[];
}

export type WrapVolume = (device: BlockDevice, volume: VolumeConfig) => BlockDevice;

export interface OpenVolume extends VolumeOptions {
  readonly config: VolumeConfig;
  readonly device: SampledDevice;
  /** Lies beneath `device`. */
  readonly fenced: FencedDevice;
  readonly ioPath: IoPath;
  readonly stripes?: KnownStripes;
  readonly traits: VolumeTraits;
  readonly revalidator: VolumeRevalidator;
  /** Where the one sample lies that does not match, if nothing else says that the volume has changed. */
  readonly suspectOffsetBytes?: number;
  /** It has never been sampled at this size, or a sampled block may have rotted. */
  readonly needsSamples: boolean;
  /** How it differs from the volume as Thermocline left it, if it does. */
  change?: string;
}

export function dirtyBytesOf(engine: Engine, volumeId: number): number {
  const { volumes, absentDirtyBlocks, blockBytes } = engine.status();
  return blockBytes * (volumes.find(({ id }) => id === volumeId)?.dirtyBlocks ?? absentDirtyBlocks.get(volumeId) ?? 0);
}

/** The configured volumes, matched with those that the mapping remembers. */
export class VolumeSet {
  readonly open: OpenVolume[] = [];
  /** Known volumes that are missing or dead. The others carry on without them. */
  readonly unavailable = new Map<string, VolumeUnavailable>();
  private readonly accepted = new Set<OpenVolume>();

  constructor(
    private readonly config: Config,
    readonly records: VolumeRecords,
    readonly timers: DeviceTimers,
    private readonly log: Log,
  ) {}

  async openAll(cleanup: Cleanup, options: VolumeSetOptions = {}): Promise<void> {
    cleanup.add(() => Promise.all(this.open.map(({ device }) => device.saved())));
    for (const volume of this.config.volumes) {
      try {
        if (options.without?.includes(volume.name))
          throw new VolumeUnavailable(volume, 'a reload could not take it back');
        this.open.push(await this.timers.volume(volume.name).track(this.openOne(volume, cleanup, options)));
      } catch (error) {
        if (!(error instanceof VolumeUnavailable && this.records.find(volume.name))) throw error;
        this.unavailable.set(volume.name, error);
      }
    }
  }

  alarms(): Alarm[] {
    return [
      ...[...this.unavailable].map(
        ([volume, { problem }]): Alarm => ({ kind: 'volume_failed', volume, message: problem }),
      ),
      ...this.open.flatMap(({ revalidator }) => revalidator.alarm ?? []),
    ];
  }

  warnings(): Warning[] {
    return this.open.flatMap(({ name, config, traits }) => volumeWarnings(config, traits, this.sectorBytesOf(name)));
  }

  /** The sectors that clients are shown. */
  sectorBytesOf(name: string): number {
    return recordedSectorBytes(this.records.find(name) ?? {});
  }

  /** Completes the identity checks with those that need the recovered engine. */
  async compareCleanBlocks(engine: Engine): Promise<void> {
    for (const volume of this.open) {
      if (volume.change && volume.suspectOffsetBytes === undefined) continue;
      const matches = await engine.matchesVolume(
        volume.id,
        CLEAN_BLOCKS_COMPARED,
        undefined,
        volume.suspectOffsetBytes,
      );
      volume.change = matches ? undefined : (volume.change ?? CLEAN_BLOCKS_DIFFER);
      if (matches) this.updateExpectedIdentity(volume, engine);
    }
  }

  /** Why dirty data cannot be written to this volume, if so. The engine then counts it as lost, although it is intact. */
  whyUnwritable({ name, sizeBytes }: VolumeRecord): string | undefined {
    const volume = this.open.find((candidate) => candidate.name === name);
    if (volume) return volume.device.sizeBytes < sizeBytes ? `Volume "${name}" is smaller than it was.` : undefined;
    return this.unavailable.get(name)?.problem ?? `Volume "${name}" is no longer in ${this.config.file}.`;
  }

  /** The first reason why nothing may be served or written back until an operator has decided. */
  findStartRefusal(engine: Engine): UserError | undefined {
    for (const { id, name } of this.records.all()) {
      if (this.unavailable.has(name)) continue;
      const change = this.open.find((candidate) => candidate.id === id)?.change;
      const refusal = startRefusalFor(this.config, name, dirtyBytesOf(engine, id), change);
      if (refusal) return refusal;
    }
    return this.open.length === 0 ? [...this.unavailable.values()][0] : undefined;
  }

  /** Brings the records up to date with the configuration. Call it only when there is no refusal. */
  async reconcile(engine: Engine): Promise<void> {
    for (const record of this.records.all()) {
      if (this.config.volumes.some(({ name }) => name === record.name)) continue;
      await engine.discard(record.id, 'clean');
      await this.records.remove(record);
      this.log.info({ volume: record.name }, 'removed a volume that is no longer configured');
    }
    for (const volume of this.open) await this.accept(engine, volume);
  }

  /** Accepts a volume as it is now. Its record changes last, so an interruption leaves the change to be found again. */
  async accept(engine: Engine, volume: OpenVolume): Promise<void> {
    const { id, name, change, device } = volume;
    if (change) await this.records.renewLineage(name);
    const dropped = change ? await engine.discard(id, 'clean') : 0;
    if (dropped > 0)
      this.log.warn({ volume: name, change, dropped }, 'the volume has changed; dropped its clean blocks');
    if (change || volume.needsSamples)
      await readingVolume(volume.config, () => this.timers.volume(name).track(device.resample()));
    await this.records.putRejectedDisk(id, undefined);
    const known = this.records.find(name);
    if (!known) this.log.info({ volume: name }, 'added a volume');
    const record = await describeVolume(id, volume.config, device.sizeBytes, known?.lineage);
    // Dirty data is laid out for the sectors that it was written with.
    const keepsLayout = known && (!change || dirtyBytesOf(engine, id) > 0);
    const sectorBytes =
      volume.config.sectorBytes ??
      (keepsLayout ? recordedSectorBytes(known) : await chooseSectorBytes(device, volume.traits.sectorBytes, known));
    await this.records.put({ ...record, sectorBytes, mayBeUnsynced: !volume.config.readOnly || known?.mayBeUnsynced });
    if (volume.fenced.fence) throw new VolumeUnavailable(volume.config, volume.fenced.fence.error.message);
    volume.fenced.timeoutMs = volume.change = undefined;
    this.accepted.add(volume);
    this.updateExpectedIdentity(volume, engine);
  }

  /** After a clean stop: notes that all is synced, and each file's time of change, so that any later write shows. */
  async recordCleanStop(): Promise<void> {
    for (const { name, config } of this.accepted) {
      const [record, attributes] = [this.records.find(name), await fileAttributesOf(config.path)];
      if (!record) continue;
      const modifiedNs = attributes?.inode === record.inode ? attributes?.modifiedNs : undefined;
      if (modifiedNs) await syncFileAttributes(config.path);
      await this.records.update(name, {
        modifiedNs,
        changedNs: modifiedNs && attributes?.changedNs,
        mayBeUnsynced: undefined,
      });
    }
  }

  /** Tells the volume's revalidator what to compare it with if it goes away and comes back. */
  private updateExpectedIdentity({ id, name, device, revalidator }: OpenVolume, engine?: Engine): void {
    const record = this.records.find(name);
    if (!record) return;
    revalidator.expect({
      record,
      samples: () => device.currentSamples(),
      matchesCleanBlocks: engine && ((candidate) => engine.matchesVolume(id, CLEAN_BLOCKS_COMPARED, candidate)),
    });
  }

  private async openOne(config: VolumeConfig, cleanup: Cleanup, options: VolumeSetOptions): Promise<OpenVolume> {
    const costs = await profiledCosts(this.config, config);
    const revalidator = new VolumeRevalidator(config, this.records, this.log);
    const timer = this.timers.volume(config.name);
    const timeoutMs = options.joining?.includes(config.name) ? JOINING_TIMEOUT_MS : undefined;
    const { device, ioPath, traits } = await openVolume(config, cleanup, { timer, revalidator, timeoutMs });
    const record = this.records.find(config.name);
    const id = record?.id ?? this.records.claimId();
    const samples = record ? this.records.samplesOf(id) : [];
    const wrapped = options.wrapVolume?.(device, config) ?? device;
    const backing = config.readOnly && !record?.mayBeUnsynced ? ignoreFailedSyncs(wrapped) : wrapped;
    const warn = (offset_bytes: number): void =>
      this.log.warn({ volume: config.name, offset_bytes }, 'a block of the volume cannot be read; check its disk');
    const examine = (compared: readonly Sample[]): Promise<string | undefined> =>
      readingVolume(
        config,
        async () =>
          record &&
          ((await findChange(record, compared, config.path, device, warn)) ??
            revalidator.whyRejectedBefore(id, device)),
      );
    const change = await examine(samples);
    let suspectOffsetBytes: number | undefined;
    for (const sample of change ? samples.filter(isClearOfMountMarks) : []) {
      if (!(await examine(samples.filter((other) => other !== sample)))) suspectOffsetBytes = sample.offsetBytes;
    }
    const volume = {
      id,
      name: config.name,
      config,
      costs,
      stripes: await findStripes(this.config, config, ioPath.preferredBlockBytes),
      ioPath,
      traits,
      trims: config.trim && traits.canTrim,
      share: config.share,
      revalidator,
      fenced: device,
      device: new SampledDevice(backing, samples, (taken) => this.records.putSamples(id, taken)),
      needsSamples: samples.length === 0 || record?.sizeBytes !== device.sizeBytes || suspectOffsetBytes !== undefined,
      suspectOffsetBytes,
      change,
    };
    if (!volume.change) this.updateExpectedIdentity(volume);
    return volume;
  }
}
