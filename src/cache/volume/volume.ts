import type { Clock } from '../../base/async/clock.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { blockKey } from '../../base/io/block-key.js';
import { type Stripes, stripeBytes, unitStartBytes } from '../../devices/raid-geometry.js';
import { mostEntries } from '../../mapping/columns.js';
import type { Geometry } from '../../mapping/store.js';
import type { HintLookup } from '../../policies/hint.js';
import type { Access, Cause, IoCosts } from '../../policies/policy.js';
import { LogTails } from '../ssd/log-tails.js';
import { DirtyWindows } from '../table/dirty-windows.js';
import { LOG_AHEAD_BYTES, LOG_AHEAD_SHARE, WINDOW_BYTES } from '../tuning.js';
import { CommitRhythm } from '../write/commit-detector.js';
import { Home, type HomeEvents } from './backing-device.js';
import { CostEstimate } from './costs.js';
import { Transits } from './in-flight.js';
import { type Hold, Mutex, RangeLock } from './range-lock.js';
import { SequentialDetector } from './sequential-detector.js';

/** Of the cache's blocks, from 0 to 1. */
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

export interface ByteRange {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** What the engine keeps for one volume. */
export class Volume {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number;
  readonly firstKey: number;
  readonly endKey: number;
  /** Ends before a short last block, which is only ever cached in part: the volume may grow. */
  readonly wholeEndKey: number;
  readonly stripes: Stripes | undefined;
  /** Whether TRIM is passed on. */
  readonly trims: boolean;
  readonly costs: CostEstimate;
  readonly home: Home;
  readonly windows: DirtyWindows;
  readonly tails: LogTails;
  readonly commits = new CommitRhythm();
  readonly transits = new Transits();
  /** Told of each write as it ends. */
  readonly watchers: ((hold: Hold) => void)[] = [];
  readonly readStreams = new SequentialDetector();
  readonly writeStreams = new SequentialDetector();
  /** Held while dirty blocks are written home or given up, so that an older copy never lands on a newer one. */
  readonly cleaning = new Mutex();
  /** Clean entries that the journal must not hear of before the volume is synced up to their mark. */
  readonly unlogged = new Map<number, number>();
  /** The keys of its `REFUSED` entries. */
  readonly refused = new Set<number>();
  readonly counters: VolumeCounters = {
    ramHits: 0,
    ssdHits: 0,
    readMisses: 0,
    writes: 0,
    flushes: 0,
    admittedBlocks: 0,
    evictedBlocks: 0,
    bypassedBlocks: 0,
    prefetchedBlocks: 0,
    cleanedBlocks: 0,
    checksumErrors: 0,
    throttledMs: 0,
  };
  /** The newest journal batch that a client's FLUSH must cover. */
  lastWriteSequence = 0;
  lastRequestMs: number;
  drains = 0;

  private readonly blockBytes: number;
  private readonly writers = new RangeLock();

  constructor(
    options: VolumeOptions,
    geometry: Geometry,
    clock: Clock,
    readonly hints: HintLookup,
    events: HomeEvents,
  ) {
    this.id = options.id;
    this.name = options.name;
    this.sizeBytes = options.device.sizeBytes;
    this.blockBytes = geometry.blockBytes;
    this.firstKey = blockKey(options.id, 0);
    this.endKey = this.firstKey + Math.ceil(this.sizeBytes / this.blockBytes);
    this.wholeEndKey = this.keyAt(this.sizeBytes);
    this.stripes = options.stripes;
    this.trims = options.trims ?? false;
    this.costs = new CostEstimate(options.costs);
    this.home = new Home(options.device, clock, this.costs, events);
    const windows = Math.min(mostEntries(geometry), Math.ceil(this.sizeBytes / WINDOW_BYTES));
    this.windows = new DirtyWindows(windows, WINDOW_BYTES / this.blockBytes);
    this.tails = new LogTails(Math.ceil(Math.min(LOG_AHEAD_BYTES / this.blockBytes, geometry.slots * LOG_AHEAD_SHARE)));
    this.lastRequestMs = clock.nowMs();
  }

  keyAt(offsetBytes: number): number {
    return this.firstKey + Math.floor(offsetBytes / this.blockBytes);
  }

  offsetOf(key: number): number {
    return (key - this.firstKey) * this.blockBytes;
  }

  /** The keys that start in the same stripe, which may reach past the volume. Without stripes, the block alone. */
  stripeAround(key: number): [first: number, end: number] {
    return this.stripes ? this.unitAround(key, this.stripes, stripeBytes(this.stripes)) : [key, key + 1];
  }

  /** The keys that lie beside it on one spindle: its chunk, or without an array the whole volume. */
  spindleAround(key: number): [first: number, end: number] {
    const { stripes } = this;
    return stripes && stripes.dataDisks > 1
      ? this.unitAround(key, stripes, stripes.chunkBytes)
      : [this.firstKey, this.endKey];
  }

  private unitAround(key: number, stripes: Stripes, unitBytes: number): [first: number, end: number] {
    const startBytes = unitStartBytes(stripes, unitBytes, this.offsetOf(key));
    const keyFrom = (offsetBytes: number): number => this.firstKey + Math.ceil(offsetBytes / this.blockBytes);
    return [keyFrom(startBytes), keyFrom(startBytes + unitBytes)];
  }

  /** An access that no client request stands behind. */
  accessTo(cause: Cause, key: number, blocks: number): Access {
    const hint = this.hints(this.id, this.offsetOf(key));
    return { cause, key, blocks, sequential: false, hint, costs: this.costs.forPolicy };
  }

  /** Writers take turns on a block. Readers never wait for them, nor they for readers. */
  lock(key: number, blocks: number): Hold {
    return this.writers.acquire(key, blocks);
  }

  /** Whatever was read from these blocks before now is out of date. */
  unlock(hold: Hold): void {
    this.transits.markStale(hold.key, hold.endKey);
    for (const watcher of this.watchers) watcher(hold);
    this.writers.release(hold);
  }

  /** Resolves when the writes that hold or await a lock now have finished. Later ones wait for that too. */
  async writesInFlight(): Promise<void> {
    const hold = this.writers.acquire(this.firstKey, this.endKey - this.firstKey);
    await hold.turn;
    this.writers.release(hold);
  }

  isBeingWritten(key: number): boolean {
    return this.writers.isLocked(key);
  }
}
