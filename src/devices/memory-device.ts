import type { BlockDevice } from '../base/io/block-device.js';
import { KIB } from '../base/units.js';
import { rangeError } from './request-range.js';

const CHUNK_BYTES = 16 * KIB;

/** A device in memory. It is sparse: what was never written reads as zeroes and costs nothing. */
export class MemoryDevice implements BlockDevice {
  private readonly chunks = new Map<number, Uint8Array>();

  constructor(readonly sizeBytes: number) {}

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    this.forEachPiece(offsetBytes, into.length, (index, start, done, length) => {
      const chunk = this.chunks.get(index);
      if (chunk) into.set(chunk.subarray(start, start + length), done);
      else into.fill(0, done, done + length);
    });
  }

  async write(offsetBytes: number, data: Uint8Array): Promise<void> {
    this.forEachPiece(offsetBytes, data.length, (index, start, done, length) => {
      const chunk = this.chunks.get(index) ?? new Uint8Array(CHUNK_BYTES);
      chunk.set(data.subarray(done, done + length), start);
      this.chunks.set(index, chunk);
    });
  }

  async writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    this.forEachPiece(offsetBytes, lengthBytes, (index, start, _done, length) => {
      if (length === CHUNK_BYTES) this.chunks.delete(index);
      else this.chunks.get(index)?.fill(0, start, start + length);
    });
  }

  async trim(_offsetBytes: number, _lengthBytes: number): Promise<void> {}

  async flush(): Promise<void> {}

  /** Keeps the data, as a disk does. */
  async close(): Promise<void> {}

  private forEachPiece(
    offsetBytes: number,
    lengthBytes: number,
    visit: (chunkIndex: number, startBytes: number, doneBytes: number, pieceBytes: number) => void,
  ): void {
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) throw error;
    for (let doneBytes = 0; doneBytes < lengthBytes; ) {
      const startBytes = (offsetBytes + doneBytes) % CHUNK_BYTES;
      const pieceBytes = Math.min(CHUNK_BYTES - startBytes, lengthBytes - doneBytes);
      visit(Math.floor((offsetBytes + doneBytes) / CHUNK_BYTES), startBytes, doneBytes, pieceBytes);
      doneBytes += pieceBytes;
    }
  }
}
