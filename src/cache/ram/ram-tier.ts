import { Bitmap } from '../../base/structures/bitmap.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import { MIB } from '../../base/units.js';
import type { RamPolicy } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';
import { ramPolicyWithFallback } from '../core/policy-fallback.js';
import { RegionCounts } from '../core/region-counts.js';
import type { Volume } from '../volume/volume.js';

const SLAB_BYTES = 256 * MIB;
const EMPTY = -1;

/** What it would cost to read a block again. */
function reloadMs({ costs: { forPolicy } }: Volume, onSsd: boolean, odds = 1): number {
  return onSsd ? forPolicy.ssdReadMs : forPolicy.backingReadMs * odds;
}

/**
 * Whole blocks in memory, always equal to their newest version, and never the only copy. Like the page cache it does
 * not check what it serves, but a frame must pass its checksum before any of it is written to the SSD.
 */
export class RamTier {
  private readonly policy: RamPolicy;
  private readonly keys: Float64Array;
  private readonly checksums: Uint32Array;
  /** Set for a frame that was prefetched and has had no random read yet. */
  private readonly prefetched: Uint8Array;
  private readonly slabs: ArrayBuffer[] = [];
  private readonly blockBytes: number;
  private readonly framesPerSlab: number;
  private readonly index: KeyIndex;
  private readonly bitmap: Bitmap;
  private readonly regions = new RegionCounts();

  constructor(
    private readonly context: EngineContext,
    readonly frames: number,
    policy: RamPolicy,
    private readonly checksumOf: (bytes: Uint8Array) => number,
  ) {
    const holds = (frame: number): boolean => this.keys[frame] >= 0;
    this.policy = ramPolicyWithFallback(policy, { entries: frames, holds }, context.disabled);
    this.keys = new Float64Array(frames).fill(EMPTY);
    this.checksums = new Uint32Array(frames);
    this.prefetched = new Uint8Array(frames);
    this.index = new KeyIndex(this.keys);
    this.bitmap = new Bitmap(frames);
    this.blockBytes = context.blockBytes;
    this.framesPerSlab = SLAB_BYTES / this.blockBytes;
    for (let first = 0; first < frames; first += this.framesPerSlab) {
      this.slabs.push(new ArrayBuffer(Math.min(this.framesPerSlab, frames - first) * this.blockBytes));
    }
  }

  get usedFrames(): number {
    return this.frames - this.bitmap.free;
  }

  get isFull(): boolean {
    return this.bitmap.free === 0;
  }

  /** Whether its policy evicts first the blocks that the SSD holds too, so that copying one in seldom pays. */
  get isCostAware(): boolean {
    return this.policy.isCostAware ?? false;
  }

  /** The frame, or -1. */
  find(key: number): number {
    return this.index.find(key);
  }

  /** The same for a block that is to be written to the SSD. A frame that fails its checksum is dropped. */
  findIntact(key: number): number {
    const frame = this.find(key);
    if (frame < 0 || this.isIntact(frame)) return frame;
    this.remove(frame);
    return -1;
  }

  view(frame: number): Uint8Array {
    const slab = this.slabs[Math.floor(frame / this.framesPerSlab)];
    return new Uint8Array(slab, (frame % this.framesPerSlab) * this.blockBytes, this.blockBytes);
  }

  isPrefetched(frame: number): boolean {
    return this.prefetched[frame] === 1;
  }

  /**
   * Copies in a block that is not here. `odds` is its chance of being read, where a block that a client asked for has
   * 1. `onEvict` sees the intact block that makes room for it, unless that was only prefetched.
   */
  insert(
    volume: Volume,
    key: number,
    block: Uint8Array,
    { onSsd, isPrefetched, odds }: { onSsd: boolean; isPrefetched: boolean; odds: number },
    onEvict?: (key: number, block: Uint8Array) => void,
  ): void {
    const frame = this.isFull ? this.evict(onEvict) : this.bitmap.takeOne();
    this.keys[frame] = key;
    this.prefetched[frame] = isPrefetched ? 1 : 0;
    this.index.add(frame);
    this.regions.add(key, 1);
    this.view(frame).set(block);
    this.checksums[frame] = this.checksumOf(block);
    this.policy.insert(frame, onSsd, reloadMs(volume, onSsd, odds));
  }

  noteHit(volume: Volume, frame: number, onSsd: boolean, isSequential: boolean): void {
    if (!isSequential) this.prefetched[frame] = 0;
    this.policy.hit(frame, onSsd, reloadMs(volume, onSsd));
  }

  /** The SSD has admitted or evicted a block, which changes what its frame is worth. */
  noteOnSsd(volume: Volume, key: number, onSsd: boolean): void {
    const frame = this.find(key);
    if (frame >= 0) this.policy.moved(frame, onSsd, reloadMs(volume, onSsd));
  }

  remove(frame: number): void {
    this.policy.remove(frame);
    this.unindex(frame);
    this.bitmap.release(frame);
  }

  /** The first key from `key` on that may be here, or `endKey`. */
  skipUncached(key: number, endKey: number): number {
    return this.regions.skipEmpty(key, endKey);
  }

  invalidate(key: number, endKey: number): void {
    if (this.usedFrames === 0) return;
    if (endKey - key > this.frames) {
      for (let frame = 0; frame < this.frames; frame++) {
        if (this.keys[frame] >= key && this.keys[frame] < endKey) this.remove(frame);
      }
      return;
    }
    for (let next = key; next < endKey; next = this.regions.skipEmpty(next + 1, endKey)) {
      const frame = this.find(next);
      if (frame >= 0) this.remove(frame);
    }
  }

  /** Applies a write that starts `skipBytes` into the block `key` to the blocks that are here. */
  update(key: number, skipBytes: number, data: Uint8Array): void {
    for (let next = key, start = -skipBytes; start < data.length; next++, start += this.blockBytes) {
      const isWhole = start >= 0 && start + this.blockBytes <= data.length;
      const frame = isWhole ? this.find(next) : this.findIntact(next);
      if (frame < 0) continue;
      const block = this.view(frame);
      block.set(data.subarray(Math.max(start, 0), start + this.blockBytes), Math.max(-start, 0));
      this.checksums[frame] = this.checksumOf(block);
    }
  }

  private evict(onEvict?: (key: number, block: Uint8Array) => void): number {
    const frame = this.policy.evict();
    const key = this.keys[frame];
    this.unindex(frame);
    if (onEvict && !this.isPrefetched(frame) && this.isIntact(frame)) onEvict(key, this.view(frame));
    return frame;
  }

  private unindex(frame: number): void {
    this.index.remove(frame);
    this.regions.add(this.keys[frame], -1);
    this.keys[frame] = EMPTY;
  }

  private isIntact(frame: number): boolean {
    if (this.checksumOf(this.view(frame)) === this.checksums[frame]) return true;
    this.context.log.error({}, "dropped a block that had changed in the RAM tier; have this host's memory tested");
    return false;
  }
}
