import type { Hint } from './hint.js';

/** What one random I/O costs, in milliseconds. The engine keeps these figures current as it measures. */
export interface IoCosts {
  readonly ssdReadMs: number;
  readonly ssdWriteMs: number;
  readonly backingReadMs: number;
  readonly backingWriteMs: number;
  /** What each further byte of a request costs on the volume. */
  readonly backingMsPerByte: number;
}

/** Why the policy is asked about a run of blocks. */
export type Cause =
  | 'read'
  | 'write'
  /** Read around a miss: no client has asked for it yet. */
  | 'prefetch'
  /** Read to warm the cache. It is inserted without a call to `admit`. */
  | 'warm'
  /** Leaving the RAM tier. */
  | 'demotion'
  /** Found in the cache at start, or no longer pinned. */
  | 'recovery';

/** A run of neighbouring blocks on one volume. */
export interface Access {
  readonly cause: Cause;
  /** The first block's key; see `block-key.ts`. */
  readonly key: number;
  readonly blocks: number;
  /** Part of a long sequential stream. */
  readonly sequential: boolean;
  readonly hint: Hint;
  readonly costs: IoCosts;
}

export interface PolicyContext {
  /** Entries are numbered from 0 to `entries` - 1. An entry keeps its number while its block is cached. */
  readonly entries: number;
  /**
   * How many blocks the policy holds when the cache is full. It starts at what the SSD holds uncompressed, and moves
   * between about that and a little under `entries` as the data compresses better or worse.
   */
  readonly capacity: number;
  readonly blockBytes: number;
  /** The key of each entry that the policy holds. Read only. */
  readonly keys: Float64Array;
  /** The entry that caches a key, or -1. It may be one that the policy does not hold, such as a pinned one. */
  find(key: number): number;
  /** Whether `insert` has given the policy this entry, and neither `evict` nor `remove` has taken it since. */
  holds(entry: number): boolean;
  /** Whether a held entry is newer than the backing disk's copy. During `hit`, as it was before the request. */
  isDirty?(entry: number): boolean;
  /** The room that a held entry takes on the SSD, where the average cached block takes 1. Above 0. */
  roomOf?(entry: number): number;
}

export interface BlockRange {
  readonly key: number;
  readonly blocks: number;
}

/**
 * Decides which blocks the SSD keeps. It does no I/O, and may evict any block: the engine writes a dirty
 * victim back before it lets it go.
 *
 * For each client request the engine calls `observe`, then `hit` or `miss` for every block. For blocks not held
 * it may later call `admit`, and if that agrees and the SSD write succeeds, `insert`. Other requests can come
 * in between. `evict` is called whenever room is needed, before or after `insert`, often several times in a row.
 */
export interface SsdPolicy {
  /** While the cache is full, a missed block is offered when it leaves the RAM tier, not when it is read. */
  readonly admitsOnDemotion?: boolean;
  observe?(access: Access): void;
  /** `inRam`: the RAM tier served the read, so the SSD did no work. */
  hit(entry: number, access: Access, inRam: boolean): void;
  miss?(key: number, access: Access, inRam: boolean): void;
  /**
   * Whether to cache the whole run. `full`: doing so evicts something. In write-back mode the engine absorbs a
   * refused write all the same, and lets it go once it is clean.
   */
  admit(access: Access, full: boolean): boolean;
  /** `keys[entry]` is set. */
  insert(entry: number, access: Access): void;
  /** Gives up the least valuable entry, or -1 if it holds none. */
  evict(): number;
  /** Whether `evict` should be called although the cache has room. */
  mustEvict?(): boolean;
  /** The entry was trimmed, invalidated or pinned. */
  remove(entry: number): void;
  /**
   * After a read misses: a wider range to fetch in the same seek. It is offered with the cause 'prefetch', and
   * what the policy refuses of the part after the miss waits in RAM.
   */
  fetchAround?(access: Access): BlockRange | undefined;
  /** Ranks a held entry among the others: a new SSD gets the higher ones back first. */
  worthOf?(entry: number): number;
  /** What it has learnt that does not depend on which blocks are cached. It is kept across restarts. */
  exportModel?(): Float32Array | undefined;
  /** Takes back what `exportModel` gave. It ignores a model that it cannot have made. */
  importModel?(model: Float32Array): void;
}

/** Decides which blocks the RAM tier keeps. Frames are numbered from 0. */
export interface RamPolicy {
  /** It gives up a block that the SSD holds first, so copying one in seldom pays. */
  readonly isCostAware?: boolean;
  /** `reloadMs`: what it would cost to read the block again; `onSsd`: from where. */
  insert(frame: number, onSsd: boolean, reloadMs: number): void;
  hit(frame: number, onSsd: boolean, reloadMs: number): void;
  /** The SSD has admitted or evicted the frame's block. */
  moved(frame: number, onSsd: boolean, reloadMs: number): void;
  evict(): number;
  remove(frame: number): void;
}
