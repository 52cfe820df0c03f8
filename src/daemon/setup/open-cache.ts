import { isDeepStrictEqual } from 'node:util';
import { assert } from '../../base/assert.js';
import { undoOnFailure } from '../../base/async/cleanup.js';
import { systemClock } from '../../base/async/clock.js';
import { zstdCodec } from '../../base/compression/zstd-codec.js';
import type { Warning } from '../../base/errors.js';
import { messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { formatSize } from '../../base/units.js';
import type { Alarm } from '../../cache/core/alarms.js';
import { DeviceTimers } from '../../cache/core/device-timers.js';
import type { Settings } from '../../cache/core/settings.js';
import { type Engine, openEngine } from '../../cache/engine.js';
import { formattedBytes, resizeWarning } from '../../config/geometry.js';
import { checkMemory, type MemoryPlan, planMemory } from '../../config/memory-plan.js';
import type { Config } from '../../config/schema.js';
import { failedDevice } from '../../devices/failed-device.js';
import type { IoPath } from '../../devices/io-path.js';
import { SqliteStore } from '../../mapping/sqlite-store.js';
import type { Geometry } from '../../mapping/store.js';
import type { PageMap } from '../../pages/page-map.js';
import type { HintLookup } from '../../policies/hint.js';
import { RAM_POLICIES, SSD_POLICIES } from '../../policies/registry.js';
import { ReconnectGuard } from '../identity/reconnect-guard.js';
import { VolumeRecords } from '../identity/volume-records.js';
import { type FoundCache, findCacheDevice } from '../ssd/cache-device.js';
import { isEphemeralId } from '../ssd/cache-id.js';
import { SequenceStamper } from '../ssd/sequence-stamper.js';
import { readCrashWarnings } from '../state/crash-record.js';
import { DirtyAgeSaver } from '../state/dirty-age.js';
import { IncompleteVolumes } from '../state/incomplete-volumes.js';
import { cacheIdOf, checkMappingMatches, mappingPath, requireMapping } from '../state/mapping-file.js';
import { VolumeSet, type VolumeSetOptions } from '../volumes/volume-set.js';
import { checkDevicesAreFree, storageIdOf } from './device-users.js';
import { FileMonitor } from './file-monitor.js';
import { lockCache, type OpenReason, prepareCache } from './prepare.js';

export interface OpenOptions extends VolumeSetOptions {
  readonly log: Log;
  readonly hints?: HintLookup;
  readonly pages?: PageMap;
  /** For a caller who wants to see the volumes' requests before the cache is open. */
  readonly timers?: DeviceTimers;
  /** A 'command' unless given. Otherwise the caller holds the lock. */
  readonly openReason?: OpenReason;
  /** The volume whose lost writes an operator is about to give up. */
  readonly discarding?: { readonly volume: string; readonly which: 'lost' | 'all' };
}

/** A locked and recovered cache. Nothing is written to a volume before `start`. */
export interface OpenCache {
  readonly id: string;
  /** Of the SSD. It is not the configured one while a replacement is unfinished. */
  readonly path: string;
  readonly geometry: Geometry;
  readonly engine: Engine;
  readonly volumes: VolumeSet;
  readonly files: FileMonitor;
  readonly reconnectGuard: ReconnectGuard;
  readonly incompleteVolumes: IncompleteVolumes;
  /** Undefined if the cache device was unusable at the start. */
  readonly ioPath?: IoPath;
  /** Whether `path` names the very file or device that was opened at `openedAt`. A copy of it lacks the later writes. */
  isSameStorage(path: string, openedAt?: string): boolean;
  /** The engine's, with those for devices that it never got. */
  alarms(): Alarm[];
  warnings(): Warning[];
  /** Use this, and not the engine's own, so that a cache whose files are lost stays out of write-back. */
  configure(settings: Settings): void;
  /** Starts background work, or rejects with what an operator must decide first. */
  start(): Promise<void>;
  close(): Promise<void>;
}

function sizeMemory(config: Config, geometry: Geometry, log: Log): MemoryPlan {
  const plan = planMemory(config, geometry);
  checkMemory(plan);
  const fields = { needed_bytes: plan.neededBytes, ram_tier_bytes: plan.ramTierBytes, free_bytes: plan.freeBytes };
  const need = `needs about ${formatSize(plan.neededBytes)} of memory`;
  if (plan.neededBytes <= plan.freeBytes) log.info(fields, need);
  else log.warn(fields, `${need}, and only ${formatSize(plan.freeBytes)} is free`);
  return plan;
}

/** A device that works but is not ours is more likely a wrong path than a loss, and that is cheap to mend. */
function wrongCacheRefusal(found: FoundCache, engine: Engine): UserError | undefined {
  const { dirtyBlocks, blockBytes } = engine.status();
  if (!('failure' in found) || !found.readable || dirtyBlocks === 0) return undefined;
  return new UserError(
    `${found.failure} The cache held ${formatSize(dirtyBlocks * blockBytes)} of writes that the volumes lack.`,
    'Check cache.path. If the cache is gone for good, list what was lost with `thermocline lost`, and go on ' +
      'without it with `thermocline discard VOLUME`.',
  );
}

/** An ephemeral cache that could not be set up afresh may still show a header. It counts as failed. */
function unlessUnformatted({ cache }: Config, store: SqliteStore, found: FoundCache): FoundCache {
  if (!cache.ephemeral || !isEphemeralId(cacheIdOf(store)) || !('header' in found)) return found;
  const { cacheId, geometry } = found.header;
  if (cacheId === cacheIdOf(store) && isDeepStrictEqual({ ...store.geometry }, geometry)) return found;
  return { failure: `The cache device ${cache.path} could not be formatted.`, readable: true };
}

/** Whether every volume that may have dirty data is there, unchanged and writable. */
function areUnchanged({ records, open }: VolumeSet): boolean {
  return records.all().every(({ id }) => open.some((one) => one.id === id && !one.change && !one.config.readOnly));
}

/** Giving up the journal's end cannot be undone, so it is done only for a `discard` that will not be refused. */
function idToDiscard(volumes: VolumeSet, { discarding }: OpenOptions): number | undefined {
  const record = discarding && volumes.records.find(discarding.volume);
  return record && (discarding.which === 'all' || !volumes.whyUnwritable(record)) ? record.id : undefined;
}

export function openCache(wanted: Config, options: OpenOptions): Promise<OpenCache> {
  const { log, hints, pages, openReason = 'command', timers = new DeviceTimers(systemClock) } = options;
  return undoOnFailure(async (cleanup) => {
    if (openReason === 'command') cleanup.add(await lockCache(wanted));
    checkDevicesAreFree(wanted);
    const config = await prepareCache(wanted, openReason, log);
    requireMapping(config);
    const storageIds = new Map([config.cache, ...config.volumes].map(({ path }) => [path, storageIdOf(path)]));
    const device = await findCacheDevice(config.cache.path, 'use', cleanup);
    const store = cleanup.closing(await SqliteStore.open(mappingPath(config)));
    store.onDamage = () => {
      for (const { kind, message } of damageAlarms(store)) log.error({ alarm: kind }, message);
    };
    const { geometry } = store;
    const found = unlessUnformatted(config, store, device);
    const ssd = 'header' in found ? found : undefined;
    if (ssd) checkMappingMatches(config, store, ssd.header);
    const resized = resizeWarning(config.cache, geometry);
    if (resized) log.warn({ remedy: resized.remedy }, resized.message);
    const memory = sizeMemory(config, geometry, log);
    const volumes = new VolumeSet(config, new VolumeRecords(store), timers, log);
    await volumes.openAll(cleanup, options);
    const reconnectGuard = new ReconnectGuard(volumes.records, log);
    cleanup.add(() => reconnectGuard.saved());
    for (const name of volumes.unavailable.keys()) await reconnectGuard.noteUnavailable(name);

    const stamper = ssd && new SequenceStamper(ssd.device, ssd.header, store, log);
    cleanup.add(() => stamper?.stop());
    const incompleteVolumes = new IncompleteVolumes(store);
    const discardedId = idToDiscard(volumes, options);
    const engine = await openEngine({
      clock: systemClock,
      log,
      geometry,
      cacheDevice: 'header' in found ? found.device : failedDevice(formattedBytes(geometry), found.failure),
      store: timers.wrapStore(store),
      timers,
      volumes: volumes.open,
      settings: config.cache.settings,
      memoryBytes: memory.ramTierBytes,
      mostBlocks: memory.mostBlocks,
      codec: zstdCodec(),
      createSsdPolicy: SSD_POLICIES[config.cache.policy],
      adaptsShares: config.cache.adaptsShares,
      createRamPolicy: RAM_POLICIES[config.memory.policy],
      hints,
      startsColdAfterCrash: config.cache.ephemeral,
      pages,
      onWritesLost: (volumeId) => {
        for (const { id, name } of volumes.open) if (id === volumeId) reconnectGuard.noteFailedSync(name);
      },
      onRollBack: (volumeId) => reconnectGuard.noteRollBack(volumeId),
      onIncompleteJournal: (replayed) => incompleteVolumes.decide(replayed, discardedId),
    });
    if (store.copyProblem) log.warn({ reason: store.copyProblem }, "cannot read the journal's copy in state_dir");
    cleanup.add(async () => {
      await engine.close();
      await volumes
        .recordCleanStop()
        .catch((error) => log.warn({ reason: messageOf(error) }, 'cannot note the clean stop'));
    });
    await reconnectGuard.saved();
    await stamper?.start();
    // Clean blocks may be stale while the journal's end is missing.
    if (!incompleteVolumes.isInspecting) await volumes.compareCleanBlocks(engine);

    const dirtyAge = new DirtyAgeSaver(store, engine, log);
    cleanup.add(() => dirtyAge.stop());
    const files = cleanup.closing(new FileMonitor(config, engine, volumes, ssd?.device, log));
    cleanup.add(() => files.stop());
    const crashWarnings = readCrashWarnings(config.stateDir);
    const cacheAlarms: Alarm[] = 'failure' in found ? [{ kind: 'cache_failed', message: found.failure }] : [];
    const ownAlarms = (): Alarm[] => [...volumes.alarms(), ...cacheAlarms];
    const isOwn = (alarm: Alarm): boolean =>
      ownAlarms().some((o) => o.kind === alarm.kind && o.volume === alarm.volume);
    return {
      id: cacheIdOf(store),
      path: config.cache.path,
      geometry,
      engine,
      volumes,
      files,
      reconnectGuard,
      incompleteVolumes,
      ioPath: ssd?.ioPath,
      isSameStorage: (path, openedAt = path) => storageIdOf(path) === storageIds.get(openedAt),
      alarms: () => [
        ...files.alarms(),
        ...ownAlarms(),
        ...damageAlarms(store),
        ...engine.status().alarms.filter((alarm) => !isOwn(alarm)),
      ],
      warnings: () => [...crashWarnings(), ...volumes.warnings()],
      configure: (settings) => files.configure(settings),
      async start(): Promise<void> {
        // Whatever is out of the ordinary turns on how much is dirty.
        if (!ssd || !areUnchanged(volumes)) await engine.loaded();
        const refusal =
          incompleteVolumes.findRefusal(volumes.records.all()) ??
          wrongCacheRefusal(found, engine) ??
          volumes.findStartRefusal(engine);
        if (refusal) throw refusal;
        assert(!incompleteVolumes.isInspecting, 'a cache that stores nothing never serves');
        await volumes.reconcile(engine);
        for (const { message, ...alarm } of ownAlarms()) log.error(alarm, message);
        await files.start();
        await dirtyAge.start();
        engine.start();
      },
      close: () => cleanup.run(),
    };
  });
}

function damageAlarms({ damage }: SqliteStore): Alarm[] {
  if (damage === undefined) return [];
  const remedy = 'Do not restart before a drain: see docs/recovery.md#the-mapping-is-refused.';
  return [{ kind: 'mapping_failed', message: `The stored mapping is damaged: ${damage}. ${remedy}` }];
}
