import type { Clock } from '../base/async/clock.js';
import type { Codec } from '../base/compression/codec.js';
import type { BlockDevice } from '../base/io/block-device.js';
import type { Log } from '../base/log.js';
import type { RecoveryEvents } from '../mapping/recovery.js';
import type { Geometry, MappingStore } from '../mapping/store.js';
import type { HintLookup } from '../policies/hint.js';
import type { PolicyContext, RamPolicy, SsdPolicy } from '../policies/policy.js';
import type { DeviceTimers } from './core/device-timers.js';
import type { Settings } from './core/settings.js';
import type { PrefetchOptions } from './prefetch/prefetcher.js';
import type { VolumeOptions } from './volume/volume.js';

/** All that the engine touches. It closes none of it. */
export interface EngineOptions extends PrefetchOptions, RecoveryEvents {
  readonly clock: Clock;
  readonly log: Log;
  readonly geometry: Geometry;
  readonly cacheDevice: BlockDevice;
  readonly store: MappingStore;
  /** Blocks of a volume that is not listed stay in the mapping if dirty, and are dropped if clean. */
  readonly volumes: readonly VolumeOptions[];
  readonly settings: Settings;
  /** Given these, the engine also watches for slow and hung devices. A model has neither, and leaves them out. */
  readonly timers?: DeviceTimers;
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
  /** Called once if a failed sync of a volume may have lost acknowledged writes. The engine forgets that at a restart. */
  readonly onWritesLost?: (volumeId: number) => void;
  /** CRC-32 unless given. Modelled devices that keep no data pass `() => 0`. */
  readonly checksum?: (block: Uint8Array) => number;
}
