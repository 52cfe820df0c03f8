import type { Clock } from '../../base/async/clock.js';
import { MIB } from '../../base/units.js';
import type { Mode } from '../../cache/core/settings.js';
import type { EngineStatus, VolumeStatus } from '../../cache/status.js';
import type { RequestEvent } from '../../cache/volume/request.js';
import type { DeviceCounters } from '../../devices/io-timer.js';
import type { BenefitReport, Improvement, SizeEstimate } from '../status/benefit-report.js';
import { type CacheRoom, MissRatioCurve } from './miss-ratio-curve.js';

/** Skipping forward by less than this costs a disk part of a seek. */
const SEEK_BYTES = MIB;
/** The waits are those of the last quarter of an hour, so that the advice follows a change of load. */
const SNAPSHOT_EVERY_MS = 30_000;
const SNAPSHOTS = 30;
/** A change is named as the best only if it would remove this much of the waiting. */
const WORTHWHILE_SHARE = 0.1;
const FULL_SHARE = 0.75;

interface Waits {
  missesMs: number;
  writesMs: number;
  cacheMs: number;
}

/** What a volume's disk would have had to do without the cache, since the last update. */
class UncachedWork {
  readSeeks = 0;
  readBytes = 0;
  writeSeeks = 0;
  writtenBytes = 0;
  /** Since the start. */
  diskMs = 0;
  private headBytes = 0;

  constructor(private counted: DeviceCounters) {}

  add(isRead: boolean, offsetBytes: number, lengthBytes: number): void {
    const gapBytes = offsetBytes - this.headBytes;
    const seeks = gapBytes < 0 || gapBytes > SEEK_BYTES ? 1 : gapBytes / SEEK_BYTES;
    this.headBytes = offsetBytes + lengthBytes;
    if (isRead) {
      this.readSeeks += seeks;
      this.readBytes += lengthBytes;
    } else {
      this.writeSeeks += seeks;
      this.writtenBytes += lengthBytes;
    }
  }

  /** Prices the work at what the disk's reads cost now. Its writes come sorted from the cache, and would cost too little. */
  price({ device, costs }: VolumeStatus, mode: Mode): void {
    // The measured time of a read includes its transfer, which prefetch makes longer than a client's.
    const transferMs = (device.readBytes / Math.max(1, device.reads)) * costs.backingMsPerByte;
    const seekMs = Math.max(costs.backingReadMs / 2, costs.backingReadMs - transferMs);
    const costMs = (seeks: number, bytes: number): number => seeks * seekMs + bytes * costs.backingMsPerByte;
    const { counted } = this;
    const busyMs = device.busyMs - counted.busyMs;
    const readingMs = Math.min(busyMs, costMs(device.reads - counted.reads, device.readBytes - counted.readBytes));
    // Outside write-back the disk does the clients' writes as they come, so their real time is known.
    const writingMs = mode === 'write-back' ? costMs(this.writeSeeks, this.writtenBytes) : busyMs - readingMs;
    this.diskMs += mode === 'pass-through' ? busyMs : costMs(this.readSeeks, this.readBytes) + writingMs;
    this.counted = device;
    this.readSeeks = this.readBytes = this.writeSeeks = this.writtenBytes = 0;
  }

  get busyMs(): number {
    return this.counted.busyMs;
  }
}

function roomOf({ capacityBlocks, cachedBlocks, storedBytes, blockBytes, ...status }: EngineStatus): CacheRoom {
  const storedBlocks = storedBytes / blockBytes;
  const hasEvicted = status.volumes.some(({ evictedBlocks }) => evictedBlocks > 0);
  return {
    ssdBlocks: capacityBlocks * Math.max(1, cachedBlocks / Math.max(1, storedBlocks)),
    ramBlocks: status.ramCapacityBlocks,
    pinnedBlocks: status.pinnedBlocks,
    // A log's blocks are evicted from a cache with room to spare too, so that alone does not show that it is full.
    isFull: storedBlocks >= (hasEvicted ? FULL_SHARE : 1) * capacityBlocks,
  };
}

function bestImprovement(
  { missesMs, writesMs, cacheMs }: Waits,
  mode: Mode,
  sizes: SizeEstimate[] | null,
): Improvement | null {
  const worthwhileMs = WORTHWHILE_SHARE * (missesMs + writesMs + cacheMs);
  const ssdGainMs = sizes?.at(-1)?.saved_wait_ms;
  if (writesMs > Math.max(worthwhileMs, ssdGainMs ?? missesMs))
    return mode === 'write-back' ? 'dirty_limit' : 'write_back';
  if (ssdGainMs !== undefined && ssdGainMs > worthwhileMs) return 'more_ssd';
  return worthwhileMs === 0 || (ssdGainMs === undefined && missesMs > worthwhileMs) ? null : 'nothing';
}

/** Works out from the live requests what the cache saves, what clients still wait for, and what would help most. */
export class BenefitEstimator {
  private readonly curve: MissRatioCurve;
  /** By volume id. */
  private readonly uncached: UncachedWork[] = [];
  private readonly waits: Waits = { missesMs: 0, writesMs: 0, cacheMs: 0 };
  private snapshots: (Waits & { readonly atMs: number })[] = [];
  private status: EngineStatus;

  constructor(
    private readonly clock: Clock,
    policy: string,
    status: EngineStatus,
  ) {
    this.status = status;
    this.curve = new MissRatioCurve(policy, status.capacityBlocks, status.blockBytes);
    for (const { id, device } of status.volumes) this.uncached[id] = new UncachedWork(device);
    this.snapshots.push({ ...this.waits, atMs: clock.nowMs() });
  }

  /** On the path of every request, so it only adds. */
  readonly record = (event: RequestEvent): void => {
    const { waits } = this;
    const { operation, volumeMs } = event;
    waits.cacheMs += event.completedMs - event.issuedMs - volumeMs;
    if (operation === 'read') waits.missesMs += volumeMs;
    else waits.writesMs += volumeMs;
    if (operation !== 'read' && operation !== 'write') return;
    this.uncached[event.volumeId].add(operation === 'read', event.offsetBytes, event.lengthBytes);
    this.curve.record(event);
  };

  /** To be called about once a second. */
  update(status: EngineStatus): void {
    const { mode } = status.settings;
    if (mode !== this.status.settings.mode) this.snapshots = [];
    for (const volume of status.volumes) this.uncached[volume.id].price(volume, this.status.settings.mode);
    this.status = status;
    this.curve.update(roomOf(status));
    const nowMs = this.clock.nowMs();
    if (nowMs - (this.snapshots.at(-1)?.atMs ?? Number.NEGATIVE_INFINITY) < SNAPSHOT_EVERY_MS) return;
    this.snapshots = [...this.snapshots.slice(-SNAPSHOTS), { ...this.waits, atMs: nowMs }];
  }

  /** The time for which a volume's disk would have been busy without the cache. */
  uncachedMs(volumeId: number): number {
    return this.uncached[volumeId].diskMs;
  }

  report(): BenefitReport {
    const { settings, volumes, capacityBlocks, blockBytes } = this.status;
    const [since] = this.snapshots;
    const recent = (field: keyof Waits): number => Math.max(0, Math.round(this.waits[field] - since[field]));
    const waits = { missesMs: recent('missesMs'), writesMs: recent('writesMs'), cacheMs: recent('cacheMs') };
    const total = (field: 'diskMs' | 'busyMs'): number =>
      Math.round(volumes.reduce((sum, { id }) => sum + this.uncached[id][field], 0));
    const points = settings.mode === 'pass-through' ? undefined : this.curve.points();
    const missRatio = 1 - (points?.find(({ scale }) => scale === 1)?.hitRatio ?? 1);
    const sizes = points?.map(
      ({ scale, hitRatio, isLowerBound }): SizeEstimate => ({
        scale,
        cache_bytes: scale * capacityBlocks * blockBytes,
        read_hit_ratio: hitRatio,
        lower_bound: isLowerBound,
        saved_wait_ms: missRatio > 0 ? Math.round(waits.missesMs * (1 - (1 - hitRatio) / missRatio)) : 0,
      }),
    );
    return {
      disk_busy_ms: total('busyMs'),
      uncached_disk_ms: total('diskMs'),
      window_ms: Math.round(this.clock.nowMs() - since.atMs),
      miss_wait_ms: waits.missesMs,
      write_wait_ms: waits.writesMs,
      cache_wait_ms: waits.cacheMs,
      write_back_saved_wait_ms: settings.mode === 'write-back' ? 0 : waits.writesMs,
      sizes: sizes ?? null,
      helps_most: settings.mode === 'pass-through' ? null : bestImprovement(waits, settings.mode, sizes ?? null),
    };
  }
}
