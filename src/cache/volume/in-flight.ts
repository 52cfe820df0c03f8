import { ioBuffers } from '../../base/memory/buffer-pool.js';

/** Blocks in a buffer on their way from the volume, or on to the SSD. Reads share them until a write overtakes them. */
export class Transit {
  readonly data: Uint8Array;
  /** Resolves when `data` is filled; unset once it is. */
  arrival: Promise<void> | undefined;
  private stale: Uint8Array | undefined;
  private users = 1;

  constructor(
    readonly key: number,
    readonly blocks: number,
    private readonly blockBytes: number,
    readonly isAdmission: boolean,
  ) {
    this.data = ioBuffers.take(blocks * blockBytes);
  }

  isFresh(key: number): boolean {
    const index = key - this.key;
    return index >= 0 && index < this.blocks && !this.stale?.[index];
  }

  markStale(key: number, endKey: number): void {
    if (endKey <= this.key || key >= this.key + this.blocks) return;
    this.stale ??= new Uint8Array(this.blocks);
    this.stale.fill(1, Math.max(0, key - this.key), Math.min(this.blocks, endKey - this.key));
  }

  view(key: number, blocks = 1): Uint8Array {
    const start = (key - this.key) * this.blockBytes;
    return this.data.subarray(start, start + blocks * this.blockBytes);
  }

  retain(): void {
    this.users++;
  }

  release(): void {
    if (--this.users === 0) ioBuffers.give(this.data);
  }
}

/** One volume's transits. */
export class Transits {
  private readonly all: Transit[] = [];

  add(transit: Transit): void {
    this.all.push(transit);
  }

  remove(transit: Transit): void {
    this.all.splice(this.all.indexOf(transit), 1);
    transit.release();
  }

  holding(key: number): Transit | undefined {
    for (const transit of this.all) if (transit.isFresh(key)) return transit;
    return undefined;
  }

  isAdmitting(key: number): boolean {
    for (const transit of this.all) if (transit.isAdmission && transit.isFresh(key)) return true;
    return false;
  }

  markStale(key: number, endKey: number): void {
    for (const transit of this.all) transit.markStale(key, endKey);
  }
}
