import { blockKey, blockOf, volumeIdOf } from '../base/io/block-key.js';
import { IndexLists } from '../base/structures/index-list.js';
import { KeyIndex } from '../base/structures/key-index.js';
import { type Hint, NO_HINT, type WriteType } from '../policies/hint.js';
import type { IoCosts, RamPolicy } from '../policies/policy.js';
import type { TraceRequest } from '../trace/request.js';
import { blockCount, firstBlock } from './blocks.js';

/** The page cleaner keeps this share of the pool, the next to be replaced, clean. */
const COOLING_SHARE = 1 / 64;
/** The log holds this many changes for each page of the pool. A page whose first change is older must be written. */
const LOGGED_CHANGES_PER_FRAME = 16;

const COOLING = 0;
const FREE = 1;

/** What lies under a buffer pool. All but `serve` is for a cache that is built into the database, as Liu's is. */
export interface Storage {
  serve(request: TraceRequest): void;
  isOnSsd?(key: number): boolean;
  /** The pool has served a read. */
  spared?(key: number, hint: Hint): void;
  /** A clean page is leaving the pool. */
  demote?(key: number, hint: Hint): void;
}

/**
 * A database's buffer pool. It takes a trace as references to pages, of which a write is a change to one, and passes
 * on the reads that miss and the writes of its page cleaner and its checkpoints, each with its true write hint.
 */
export class BufferPool {
  private readonly keys: Float64Array;
  private readonly hints: Hint[];
  private readonly index: KeyIndex;
  /** Frames that the policy does not hold: those that it has given up, which a reference still rescues, and free ones. */
  private readonly unheld: IndexLists;
  /** In the order of their first change. */
  private readonly dirty: IndexLists;
  private readonly firstChanges: Float64Array;
  private readonly coolingFrames: number;
  private changes = 0;
  private nowMs = 0;

  constructor(
    frames: number,
    private readonly pageBytes: number,
    private readonly policy: RamPolicy,
    private readonly costs: IoCosts,
    private readonly storage: Storage,
  ) {
    this.keys = new Float64Array(frames);
    this.hints = new Array(frames).fill(NO_HINT);
    this.index = new KeyIndex(this.keys);
    this.unheld = new IndexLists(frames, 2);
    this.dirty = new IndexLists(frames);
    this.firstChanges = new Float64Array(frames);
    this.coolingFrames = Math.floor(frames * COOLING_SHARE);
    for (let frame = 0; frame < frames; frame++) this.unheld.pushNewest(frame, FREE);
  }

  serve(request: TraceRequest): void {
    const { operation, volume, offsetBytes, lengthBytes, hint } = request;
    this.nowMs = request.issuedMs;
    if (operation === 'read' || operation === 'write') {
      const first = blockKey(volume, firstBlock(request, this.pageBytes));
      const end = first + blockCount(request, this.pageBytes);
      for (let key = first; key < end; key++) this.reference(key, operation, hint);
      return;
    }
    const [first, end] = [offsetBytes / this.pageBytes, (offsetBytes + lengthBytes) / this.pageBytes];
    if (operation !== 'flush') this.forget(blockKey(volume, Math.ceil(first)), blockKey(volume, Math.floor(end)));
    this.storage.serve(request);
  }

  /** The SSD has admitted or evicted a page. */
  moved(key: number): void {
    const frame = this.index.find(key);
    if (frame >= 0 && this.unheld.listOf(frame) < 0) this.tell('moved', frame);
  }

  /** The checkpoint of a shutdown. */
  close(): void {
    while (this.dirty.size() > 0) this.clean(this.dirty.oldest(), 'recoverability');
  }

  /** A change to a page that is not here reads nothing: a trace has the read if one was needed. */
  private reference(key: number, cause: 'read' | 'write', hint: Hint): void {
    let frame = this.index.find(key);
    if (frame < 0) {
      frame = this.freeFrame();
      if (cause === 'read') this.send(key, 'read', hint);
      this.keys[frame] = key;
      this.index.add(frame);
    } else if (cause === 'read') this.storage.spared?.(key, hint);
    this.hints[frame] = hint;
    const isHeld = this.unheld.listOf(frame) < 0;
    this.unheld.remove(frame);
    this.tell(isHeld ? 'hit' : 'insert', frame);
    if (cause === 'write') this.change(frame);
  }

  private change(frame: number): void {
    const { dirty, firstChanges } = this;
    this.changes++;
    if (dirty.listOf(frame) < 0) {
      dirty.pushNewest(frame);
      firstChanges[frame] = this.changes;
    }
    const logStart = this.changes - this.keys.length * LOGGED_CHANGES_PER_FRAME;
    if (firstChanges[dirty.oldest()] <= logStart) this.clean(dirty.oldest(), 'recoverability');
  }

  private freeFrame(): number {
    const { unheld } = this;
    if (unheld.size(FREE) > 0) return unheld.oldest(FREE);
    while (unheld.size(COOLING) <= this.coolingFrames) {
      const victim = this.policy.evict();
      const isNeededNow = unheld.size(COOLING) === 0;
      unheld.pushNewest(victim, COOLING);
      if (this.dirty.listOf(victim) >= 0) this.clean(victim, isNeededNow ? 'synchronous' : 'replacement');
    }
    const frame = unheld.oldest(COOLING);
    this.index.remove(frame);
    this.storage.demote?.(this.keys[frame], this.hints[frame]);
    return frame;
  }

  private forget(key: number, endKey: number): void {
    const drop = (frame: number): void => {
      if (frame < 0 || this.unheld.listOf(frame) === FREE || this.keys[frame] < key || this.keys[frame] >= endKey)
        return;
      if (this.unheld.listOf(frame) < 0) this.policy.remove(frame);
      this.dirty.remove(frame);
      this.index.remove(frame);
      this.unheld.pushNewest(frame, FREE);
    };
    // A trim may span a whole disk.
    if (endKey - key > this.keys.length) for (let frame = 0; frame < this.keys.length; frame++) drop(frame);
    else for (let next = key; next < endKey; next++) drop(this.index.find(next));
  }

  private clean(frame: number, writeType: WriteType): void {
    this.dirty.remove(frame);
    this.send(this.keys[frame], 'write', { ...this.hints[frame], writeType });
  }

  private tell(event: 'insert' | 'hit' | 'moved', frame: number): void {
    const onSsd = this.storage.isOnSsd?.(this.keys[frame]) ?? false;
    this.policy[event](frame, onSsd, onSsd ? this.costs.ssdReadMs : this.costs.backingReadMs);
  }

  private send(key: number, operation: 'read' | 'write', hint: Hint): void {
    this.storage.serve({
      volume: volumeIdOf(key),
      operation,
      offsetBytes: blockOf(key) * this.pageBytes,
      lengthBytes: this.pageBytes,
      issuedMs: this.nowMs,
      completedMs: undefined,
      hint,
    });
  }
}
