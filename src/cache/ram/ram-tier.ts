import { Bitmap } from '../../base/structures/bitmap.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import { MIB } from '../../base/units.js';
import type { RamPolicy } from '../../policies/policy.js';

const SLAB_BYTES = 256 * MIB;
const EMPTY = -1;

/** Whole blocks in memory, always equal to their newest version. Nothing exists only here. */
export class RamTier {
  readonly keys: Float64Array;
  /** Set for a frame that was read ahead and not yet asked for. */
  readonly readAhead: Uint8Array;
  private readonly slabs: ArrayBuffer[] = [];
  private readonly framesPerSlab: number;
  private readonly index: KeyIndex;
  private readonly bitmap: Bitmap;

  constructor(
    readonly frames: number,
    private readonly blockBytes: number,
    readonly policy: RamPolicy,
  ) {
    this.keys = new Float64Array(frames).fill(EMPTY);
    this.readAhead = new Uint8Array(frames);
    this.index = new KeyIndex(this.keys);
    this.bitmap = new Bitmap(frames);
    this.framesPerSlab = SLAB_BYTES / blockBytes;
    for (let first = 0; first < frames; first += this.framesPerSlab) {
      this.slabs.push(new ArrayBuffer(Math.min(this.framesPerSlab, frames - first) * blockBytes));
    }
  }

  get usedFrames(): number {
    return this.frames - this.bitmap.free;
  }

  get isFull(): boolean {
    return this.bitmap.free === 0;
  }

  /** The frame, or -1. */
  find(key: number): number {
    return this.index.find(key);
  }

  view(frame: number): Uint8Array {
    const slab = this.slabs[Math.floor(frame / this.framesPerSlab)];
    return new Uint8Array(slab, (frame % this.framesPerSlab) * this.blockBytes, this.blockBytes);
  }

  /** Takes the frame that the policy has just evicted, or a free one for -1. The caller tells the policy. */
  store(victim: number, key: number, block: Uint8Array, isReadAhead: boolean): number {
    if (victim >= 0) this.index.remove(victim);
    const frame = victim >= 0 ? victim : this.bitmap.takeOne();
    this.keys[frame] = key;
    this.readAhead[frame] = isReadAhead ? 1 : 0;
    this.index.add(frame);
    this.view(frame).set(block);
    return frame;
  }

  remove(frame: number): void {
    this.policy.remove(frame);
    this.index.remove(frame);
    this.keys[frame] = EMPTY;
    this.bitmap.release(frame);
  }

  forget(key: number, endKey: number): void {
    if (this.usedFrames === 0) return;
    if (endKey - key > this.frames) {
      for (let frame = 0; frame < this.frames; frame++) {
        if (this.keys[frame] >= key && this.keys[frame] < endKey) this.remove(frame);
      }
      return;
    }
    for (let next = key; next < endKey; next++) {
      const frame = this.find(next);
      if (frame >= 0) this.remove(frame);
    }
  }

  /** Applies a write that starts `skipBytes` into the block `key` to the blocks that are here. */
  update(key: number, skipBytes: number, data: Uint8Array): void {
    for (let next = key, start = -skipBytes; start < data.length; next++, start += this.blockBytes) {
      const frame = this.find(next);
      if (frame < 0) continue;
      this.view(frame).set(data.subarray(Math.max(start, 0), start + this.blockBytes), Math.max(-start, 0));
    }
  }
}
