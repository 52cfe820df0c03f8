import { Mutex } from '../../base/async/mutex.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { blockKey } from '../../base/io/block-key.js';
import { type Stripes, stripeBytes, unitStartBytes } from '../../devices/raid-geometry.js';
import { type Hint, type HintLookup, NO_HINT } from '../../policies/hint.js';
import type { Access, Cause, IoCosts } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';
import { BackingDevice, type BackingEvents } from './backing-device.js';
import { CostEstimate } from './costs.js';
import { VolumeCounters } from './counters.js';
import { InFlightBuffers } from './in-flight.js';
import { type LockedRange, RangeLock } from './range-lock.js';

/** The least and the most of the cache's blocks that a volume gets, from 0 to 1. */
export interface Share {
  readonly least: number;
  readonly most: number;
}

export interface VolumeOptions {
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

export interface ByteRange {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

export type KeyRange = [first: number, end: number];

/**
 * One volume's geometry, backing disk and locks. Reads take no lock. Whoever needs several takes them in this order:
 *
 * | Lock                       | Held by                                     | So that                                    |
 * |----------------------------|---------------------------------------------|--------------------------------------------|
 * | 1 `lockForWrite`           | a write, trim, repair, discard or freeze    | changes to one block happen in turn        |
 * | 2 `cleaningLock`           | whoever writes back or drops dirty blocks   | an older copy never lands on a newer one   |
 * | 3 `backing.holdClientWrites` | the cleaner, while it pads a stripe       | clean padding never lands on a newer write |
 *
 * The journal and the slot pool take none of these, so a holder may wait for them.
 */
export class Volume {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number;
  readonly firstKey: number;
  readonly endKey: number;
  /** Ends before a short last block, which is only ever cached in part because the volume may grow. */
  readonly wholeEndKey: number;
  readonly stripes: Stripes | undefined;
  readonly trims: boolean;
  readonly costs: Readonly<CostEstimate>;
  readonly backing: Readonly<BackingDevice>;
  readonly counters = new VolumeCounters();
  readonly inFlight = new InFlightBuffers();
  readonly cleaningLock = new Mutex();

  private readonly blockBytes: number;
  private readonly writeLock = new RangeLock();
  private readonly writeWatchers = new Set<(range: LockedRange) => void>();
  private requestedMs: number;

  constructor(
    private readonly context: EngineContext,
    options: VolumeOptions,
    private hints: HintLookup | undefined,
    events: BackingEvents,
  ) {
    this.id = options.id;
    this.name = options.name;
    this.sizeBytes = options.device.sizeBytes;
    this.blockBytes = context.blockBytes;
    this.firstKey = blockKey(options.id, 0);
    this.endKey = this.firstKey + Math.ceil(this.sizeBytes / this.blockBytes);
    this.wholeEndKey = this.keyAt(this.sizeBytes);
    this.stripes = options.stripes;
    this.trims = options.trims ?? false;
    const costs = new CostEstimate(options.costs);
    this.costs = costs;
    this.backing = new BackingDevice(options.device, context.timers.volume(options.name), context.clock, costs, events);
    this.requestedMs = context.clock.nowMs();
  }

  get lastRequestMs(): number {
    return this.requestedMs;
  }

  noteRequest(nowMs: number): void {
    this.requestedMs = nowMs;
  }

  keyAt(offsetBytes: number): number {
    return this.firstKey + Math.floor(offsetBytes / this.blockBytes);
  }

  offsetOf(key: number): number {
    return (key - this.firstKey) * this.blockBytes;
  }

  /** The volume's blocks that a range touches. */
  keysOf({ offsetBytes, lengthBytes }: ByteRange): KeyRange {
    const endKey = this.keyAt(offsetBytes + lengthBytes + this.blockBytes - 1);
    return [this.keyAt(Math.max(offsetBytes, 0)), Math.min(endKey, this.endKey)];
  }

  /** The keys that start in the same stripe, which may reach past the volume. Without stripes, the block alone. */
  stripeAround(key: number): KeyRange {
    return this.stripes ? this.unitAround(key, this.stripes, stripeBytes(this.stripes)) : [key, key + 1];
  }

  /** The keys that lie beside it on one spindle: its chunk, or without an array the whole volume. */
  spindleAround(key: number): KeyRange {
    const { stripes } = this;
    return stripes && stripes.dataDisks > 1
      ? this.unitAround(key, stripes, stripes.chunkBytes)
      : [this.firstKey, this.endKey];
  }

  hintAt(offsetBytes: number): Hint {
    try {
      return this.hints?.(this.id, offsetBytes) ?? NO_HINT;
    } catch (error) {
      this.hints = undefined;
      this.context.disabled.add('The hint table', error);
      return NO_HINT;
    }
  }

  /** Describes blocks to a policy when no client request stands behind them. */
  accessTo(cause: Cause, key: number, blocks: number): Access {
    const hint = this.hintAt(this.offsetOf(key));
    return { cause, key, blocks, sequential: false, hint, costs: this.costs.forPolicy };
  }

  lockForWrite(key: number, blocks: number): LockedRange {
    return this.writeLock.acquire(key, blocks);
  }

  tryLockForWrite(range: LockedRange): boolean {
    return this.writeLock.tryAcquire(range);
  }

  /** Whatever was read from these blocks before now is out of date. */
  unlock(range: LockedRange): void {
    this.inFlight.markStale(range.key, range.endKey);
    if (this.writeWatchers.size > 0) for (const watcher of this.writeWatchers) watcher(range);
    this.writeLock.release(range);
  }

  isBeingWritten(key: number): boolean {
    return this.writeLock.isLocked(key);
  }

  /** Calls `watcher` as each write ends. Returns a function that stops that. */
  watchWrites(watcher: (range: LockedRange) => void): () => void {
    this.writeWatchers.add(watcher);
    return () => this.writeWatchers.delete(watcher);
  }

  /** Resolves when the writes that hold or await a lock now have finished. Later ones wait for that too. */
  async waitForWrites(): Promise<void> {
    const range = this.writeLock.acquire(this.firstKey, this.endKey - this.firstKey);
    await range.granted;
    this.writeLock.release(range);
  }

  private unitAround(key: number, stripes: Stripes, unitBytes: number): KeyRange {
    const startBytes = unitStartBytes(stripes, unitBytes, this.offsetOf(key));
    const keyFrom = (offsetBytes: number): number => this.firstKey + Math.ceil(offsetBytes / this.blockBytes);
    return [keyFrom(startBytes), keyFrom(startBytes + unitBytes)];
  }
}
