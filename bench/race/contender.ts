import type { Session } from '../harness/benchmark.js';
import type { ModelledHdd } from '../harness/peers.js';
import type { Guest, GuestImage } from './guest.js';

export const MODES = ['write-back', 'write-through'] as const;
export type Mode = (typeof MODES)[number];

/** What every contender is given. */
export interface Ground {
  readonly session: Session;
  readonly image: GuestImage;
  readonly disk: ModelledHdd;
  readonly cacheBytes: number;
  readonly mode: Mode;
}

export interface CacheState {
  /** Counted as the cache itself counts them, so they show when it is warm, and do not compare between caches. */
  readonly hits: number;
  readonly misses: number;
  readonly dirtyBytes: number;
  readonly compressionRatio?: number;
}

/** A contender at work. */
export interface Stack {
  readonly guest: Guest;
  /** What the guest is to serve: a device, or a pattern for several ways to one. */
  readonly devices: string;
  /** The process through which all of its writes to the SSD go, metadata included. */
  readonly ssdWriter?: number;
  /** What it takes of the memory for caching. */
  readonly ramBytes?: number;
  state(): Promise<CacheState>;
  /** Has it write all dirty data to the disk, as fast as it can. */
  startDrain(): Promise<unknown>;
}

export interface Contender {
  readonly name: string;
  /** Where on the disk it keeps the filesystem. */
  readonly offsetBytes?: number;
  start(ground: Ground): Promise<Stack>;
}
