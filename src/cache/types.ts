import type { BlockDevice } from '../base/block-device.js';
import type { Clock } from '../base/clock.js';
import type { Codec } from '../base/codec.js';
import type { Hint, HintLookup } from '../base/hint.js';
import type { Log } from '../base/log.js';
import type { PageMap } from '../base/page-map.js';
import type { Stripes } from '../base/stripes.js';
import type { Geometry, MappingStore } from '../mapping/store.js';
import type { IoCosts, PolicyContext, RamPolicy, SsdPolicy } from '../policies/policy.js';
import type { CountersBySource } from './read/ahead/sources.js';
import type { PageAccess, Scout } from './read/ahead/trail.js';
import type { Share } from './shares/partitioned.js';
import type { HotMap } from './warmth/hot-map.js';

export const MODES = ['write-through', 'write-back', 'write-around', 'pass-through'] as const;
export type Mode = (typeof MODES)[number];

export const COMPRESSIONS = ['auto', 'off'] as const;

/** What may change while the engine runs. */
export interface Settings {
  readonly mode: Mode;
  /** Of what is stored from now on. */
  readonly compression: (typeof COMPRESSIONS)[number];
  /** The share of the cache, 0 to 1, that may be dirty before writers are slowed. */
  readonly dirtyLimit: number;
  readonly maxDirtyAgeMs: number;
  /** The share of the cache, 0 to 1, that may be pinned. */
  readonly pinLimit: number;
  /** Whether anything is read before a client asks for it. */
  readonly readAhead: boolean;
  /** How many times the cache's size may be written to the SSD in a day. Any number, unless given. */
  readonly writeLimit?: number;
}

export const DEFAULT_SETTINGS: Settings = {
  mode: 'write-through',
  compression: 'auto',
  dirtyLimit: 0.6,
  maxDirtyAgeMs: 30 * 60_000,
  pinLimit: 0.5,
  readAhead: true,
};

export interface VolumeParts {
  /** Stored in the mapping, so it must stay the same from one start to the next. */
  readonly id: number;
  readonly name: string;
  readonly device: BlockDevice;
  /** Known costs, from a device profile. Without them the engine measures as it runs. */
  readonly costs?: IoCosts;
  /** Absent unless it is known to lie on an array. */
  readonly stripes?: Stripes;
  /** Whether TRIM is passed on to the device. */
  readonly trims?: boolean;
  readonly share?: Share;
}

/** All that the engine touches. It closes none of it. */
export interface EngineOptions {
  readonly clock: Clock;
  readonly log: Log;
  readonly geometry: Geometry;
  readonly cacheDevice: BlockDevice;
  readonly store: MappingStore;
  /** Blocks of a volume that is not listed stay in the mapping if dirty, and are dropped if clean. */
  readonly volumes: readonly VolumeParts[];
  readonly settings: Settings;
  readonly memoryBytes: number;
  /** How many cached blocks there is memory for, if that is fewer than compression could bring. */
  readonly mostBlocks?: number;
  /** Without one nothing is compressed, and compressed blocks cannot be read. */
  readonly codec?: Codec;
  /** How much of the mapping is loaded before `openEngine` resolves. */
  readonly segmentsBeforeServing?: number;
  readonly createSsdPolicy: (context: PolicyContext) => SsdPolicy;
  readonly createRamPolicy: (frames: number) => RamPolicy;
  readonly hints?: HintLookup;
  /** Every volume gets a partition, whose size follows the time spent waiting for it. */
  readonly adaptsShares?: boolean;
  /** The caller vouches that the mapping is used again only after `close` has succeeded, so no write waits for it. */
  readonly startsColdAfterCrash?: boolean;
  readonly pages?: PageMap;
  /** Sources of read-ahead beside the engine's own. */
  readonly moreScouts?: (pages: PageAccess) => Scout[];
  /** Called once if a failed sync of a volume may have lost acknowledged writes. The engine forgets that at a restart. */
  readonly onWritesLost?: (volumeId: number) => void;
  /** Recovery is about to give up unflushed writes that the SSD did not keep. It waits for this, and fails with it. */
  readonly onRollBack?: (volumeId: number) => Promise<void>;
  /** CRC-32 unless given. Modelled devices that keep no data pass `() => 0`. */
  readonly checksum?: (block: Uint8Array) => number;
}

export type Operation = 'read' | 'write' | 'flush' | 'trim' | 'zero';
/** The slowest place that a request had to wait for. */
export type Tier = 'ram' | 'ssd' | 'volume';

/** A finished client request. */
export interface RequestEvent {
  readonly volumeId: number;
  readonly operation: Operation;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  readonly issuedMs: number;
  readonly completedMs: number;
  readonly hint: Hint;
  readonly tier: Tier;
  /** The part of its time spent waiting for the volume. */
  readonly volumeMs: number;
  readonly failed: boolean;
}

export interface DeviceCounters {
  reads: number;
  readBytes: number;
  writes: number;
  writtenBytes: number;
  flushes: number;
  errors: number;
  /** Time with at least one request in flight. */
  busyMs: number;
}

/** Counts since the engine opened. Hits and misses count requests: a read misses if it waits for the volume. */
export interface VolumeCounters {
  ramHits: number;
  ssdHits: number;
  readMisses: number;
  writes: number;
  flushes: number;
  admittedBlocks: number;
  evictedBlocks: number;
  /** Read or written without being admitted to the SSD. */
  bypassedBlocks: number;
  prefetchedBlocks: number;
  cleanedBlocks: number;
  checksumErrors: number;
  /** Time that writers were held back by the dirty limit. */
  throttledMs: number;
}

export interface VolumeStatus extends VolumeCounters {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number;
  readonly cachedBlocks: number;
  readonly dirtyBlocks: number;
  /** Dirty blocks that the cache cannot read back. */
  readonly lostBlocks: number;
  readonly oldestDirtyAgeMs: number;
  readonly costs: IoCosts;
  readonly device: DeviceCounters;
  readonly readAhead: CountersBySource;
}

export const ALARM_KINDS = [
  'cache_failed',
  'mapping_failed',
  'volume_failed',
  'data_lost',
  'volume_slow',
  'volume_hung',
  'cache_slow',
  'cache_hung',
  'mapping_slow',
  'mapping_hung',
  'pages_damaged',
] as const;

export interface Alarm {
  readonly kind: (typeof ALARM_KINDS)[number];
  readonly volume?: string;
  readonly message: string;
}

export interface WriteLimitStatus {
  readonly bytesPerDay: number;
  /** What may be written now. Below zero, write-back writes have borrowed. */
  readonly allowanceBytes: number;
  /** 'copies': all but write-back writes. */
  readonly holdsBack: 'nothing' | 'copies' | 'everything';
}

export interface EngineStatus {
  readonly settings: Settings;
  readonly blockBytes: number;
  /** Uncompressed, so `cachedBlocks` may be more. */
  readonly capacityBlocks: number;
  /** The room that the cached blocks take on the SSD. */
  readonly storedBytes: number;
  /** It rises as compression lets the cache hold more. */
  readonly dirtyLimitBlocks: number;
  /** Below 1 the mapping is still being loaded, and every count of blocks may be too low. */
  readonly loadedShare: number;
  readonly cachedBlocks: number;
  readonly dirtyBlocks: number;
  readonly pinnedBlocks: number;
  readonly ramBlocks: number;
  readonly ramCapacityBlocks: number;
  readonly cacheDevice: DeviceCounters;
  readonly writeLimit?: WriteLimitStatus;
  readonly volumes: readonly VolumeStatus[];
  /** Dirty blocks of volumes that the engine was not given, by volume id. */
  readonly absentDirtyBlocks: ReadonlyMap<number, number>;
  readonly alarms: readonly Alarm[];
}

export interface ByteRange {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** How much of a range is cached, and the room that this takes on the SSD. */
export interface Footprint {
  readonly cachedBytes: number;
  readonly storedBytes: number;
}

export type Progress = (doneBytes: number, totalBytes: number) => void;

export interface Freeze {
  /** The longest that writes are held. */
  readonly limitMs: number;
  readonly progress?: Progress;
  /** Runs while the volumes' own devices are complete and still. */
  whileFrozen(): Promise<void>;
}

/** How the devices are doing, as the caller has watched them. */
export interface Conditions {
  readonly isCacheHung: boolean;
  /** The slow volumes by name, and how many times slower than usual each is. */
  readonly slowdowns: ReadonlyMap<string, number>;
}

export interface ScrubReport {
  readonly checkedBlocks: number;
  /** Bad clean blocks: dropped, to be fetched again. */
  readonly droppedBlocks: number;
  readonly lostBlocks: number;
}

/** The volume's own copy, or what a client would read. */
export type Copy = 'volume' | 'newest';

/** `overtaken`: the range has been written since it was found bad, and needs no repair. */
export type Repair = 'repaired' | 'overtaken' | 'not_cached' | 'cached_copy_bad';

/** Looks at a volume in the background. The tiers, their policies and the volume's measured costs hear nothing of it. */
export interface Inspector {
  isDirty(range: ByteRange): boolean;
  /**
   * Yields to clients, reads with no lock, and lends the bytes to `use`. A part of them is settled if it is one version
   * and the latest: it was not written meanwhile, nor dirty if the volume's copy was asked for.
   */
  read(
    range: ByteRange,
    copy: Copy,
    signal: AbortSignal,
    use: (bytes: Uint8Array, isSettled: (part: ByteRange) => boolean) => void,
  ): Promise<void>;
  /** Durably rewrites ranges from their clean copy on the SSD, if `isSound` accepts that, joined in their order. */
  repair(ranges: readonly ByteRange[], isSound: (copy: Uint8Array) => boolean): Promise<Repair>;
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
  /** Gives the policy the `lessons` of one of its kind. */
  relearn(lessons: Float32Array): void;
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
