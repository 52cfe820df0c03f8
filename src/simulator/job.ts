import type { Settings } from '../cache/core/settings.js';
import type { DeviceProfile } from '../devices/model/profile.js';

/** The optimal policy, which knows the future. It serves as a yardstick. */
export const BELADY = 'belady';
/** Every request goes to the volumes. */
export const NO_CACHE = 'none';

/** One run of a trace. Plain data, so that it can be sent to a worker. */
export interface Job {
  /** A name from `SSD_POLICIES`, `BELADY` or `NO_CACHE`. */
  readonly policy: string;
  /** The SSD's size, as `[cache] size`. */
  readonly cacheBytes: number;
  /** The RAM tier, on top of `cacheBytes`. The daemon's default unless given. */
  readonly memoryBytes?: number;
  readonly memoryPolicy?: string;
  readonly blockBytes?: number;
  /** Over the daemon's defaults, except that the mode is write-back unless given. */
  readonly settings?: Partial<Settings>;
  /** Runs the policy alone, as papers do, instead of the engine. */
  readonly policyOnly?: boolean;
  /** Takes the trace as a database's page references, and puts its buffer pool above the cache. A block is a page. */
  readonly bufferPool?: { readonly sizeBytes: number; readonly policy: string };
  /** Issue each request as soon as the last has finished, whatever times the trace has. */
  readonly ignoreTimes?: boolean;
  /** Hint priorities by object name, in place of those in the trace. */
  readonly priorities?: Readonly<Record<string, number>>;
  /** Each volume is one such disk or array. */
  readonly volumeProfile?: DeviceProfile;
  /** Keeps the stripes of a profile's array from the engine, to show what knowing them is worth. */
  readonly hidesStripes?: boolean;
  /** Keeps the volume profile's costs from the engine, which then measures them as a daemon without a profile does. */
  readonly hidesCosts?: boolean;
  readonly cacheProfile?: DeviceProfile;
}

/** Counts are of the trace's requests. A read misses if any of it waits for a volume. */
export interface Usage {
  reads: number;
  readMisses: number;
  writes: number;
  /** Service time on the volumes' disks, added up, read-ahead, cleaning and the final drain included. */
  hddSeconds: number;
}

export interface Result extends Usage {
  hddReads: number;
  hddReadBytes: number;
  hddReadSeconds: number;
  hddWrites: number;
  hddWrittenBytes: number;
  ssdWrittenBytes: number;
  /** Time in which the SSD was busy. */
  ssdSeconds: number;
  /** Only with `policyOnly`: blocks that were read, and those of them that missed. */
  blocks?: { reads: number; misses: number };
  /** In the order of the trace's volumes. */
  readonly volumes: Usage[];
  /** By object id; 0 gathers what belongs to none. */
  readonly objects: Map<number, Usage>;
}

/** Is called now and then with the number of requests done since the last call, and the totals so far. */
export type RunProgress = (moreRequests: number, soFar: Result) => void;
