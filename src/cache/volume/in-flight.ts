import { assert } from '../../base/assert.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';

/** Blocks being fetched from the backing disk or admitted to the SSD. Reads share them until a write makes them stale. */
export class InFlightBuffer {
  readonly data: Uint8Array;
  /** Resolves when `data` is filled; unset once it is. */
  filled: Promise<void> | undefined;
  private stale: Uint8Array | undefined;
  private references = 1;

  constructor(
    readonly key: number,
    readonly blocks: number,
    private readonly blockBytes: number,
    readonly isAdmission: boolean,
  ) {
    this.data = ioBuffers.take(blocks * blockBytes);
  }

  /** Whether the block is among them, and no write has made it stale. */
  has(key: number): boolean {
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
    this.references++;
  }

  release(): void {
    assert(this.references > 0, 'a buffer is released only once');
    if (--this.references === 0) ioBuffers.give(this.data);
  }
}

/** One volume's fetches and admissions. */
export class InFlightBuffers {
  private readonly all: InFlightBuffer[] = [];

  add(buffer: InFlightBuffer): void {
    this.all.push(buffer);
  }

  remove(buffer: InFlightBuffer): void {
    this.all.splice(this.all.indexOf(buffer), 1);
    buffer.release();
  }

  find(key: number): InFlightBuffer | undefined {
    for (const buffer of this.all) if (buffer.has(key)) return buffer;
    return undefined;
  }

  isAdmitting(key: number): boolean {
    for (const buffer of this.all) if (buffer.isAdmission && buffer.has(key)) return true;
    return false;
  }

  markStale(key: number, endKey: number): void {
    for (const buffer of this.all) buffer.markStale(key, endKey);
  }
}
