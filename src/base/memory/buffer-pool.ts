import { KIB, MIB } from '../units.js';

declare const WebAssembly: { Memory: new (pages: { initial: number; maximum: number }) => { buffer: ArrayBuffer } };

const WASM_PAGE_BYTES = 64 * KIB;
const SMALLEST_BYTES = 4 * KIB;
const SLAB_BYTES = 64 * MIB;

/** Memory that starts on a page boundary, as direct I/O needs. Pages cost nothing until they are touched. */
function allocateAligned(lengthBytes: number): ArrayBuffer {
  const pages = Math.ceil(lengthBytes / WASM_PAGE_BYTES);
  return new WebAssembly.Memory({ initial: pages, maximum: pages }).buffer;
}

function sizeClassOf(lengthBytes: number): number {
  return lengthBytes <= SMALLEST_BYTES ? 0 : 32 - Math.clz32((lengthBytes - 1) >>> 12);
}

/** Page-aligned I/O buffers of up to 64 MiB, reused so that serving allocates no memory once warm. */
class BufferPool {
  private readonly free: Uint8Array[][] = Array.from({ length: sizeClassOf(SLAB_BYTES) + 1 }, () => []);
  private readonly slabs = new Set<ArrayBufferLike>();
  private slab = new ArrayBuffer(0);
  private slabUsedBytes = 0;

  /** The content is whatever the last user left. */
  take(lengthBytes: number): Uint8Array {
    const sizeClass = sizeClassOf(lengthBytes);
    const reused = this.free[sizeClass].pop();
    if (reused) {
      return reused.length === lengthBytes ? reused : new Uint8Array(reused.buffer, reused.byteOffset, lengthBytes);
    }
    const classBytes = SMALLEST_BYTES << sizeClass;
    if (this.slabUsedBytes + classBytes > this.slab.byteLength) {
      this.slab = allocateAligned(SLAB_BYTES);
      this.slabs.add(this.slab);
      this.slabUsedBytes = 0;
    }
    this.slabUsedBytes += classBytes;
    return new Uint8Array(this.slab, this.slabUsedBytes - classBytes, lengthBytes);
  }

  /** Takes back exactly the view that `take` returned, once. */
  give(buffer: Uint8Array): void {
    this.free[sizeClassOf(buffer.length)].push(buffer);
  }

  /** Whether the view lies in pool memory, where its `byteOffset` tells its alignment. */
  owns(view: Uint8Array): boolean {
    return this.slabs.has(view.buffer);
  }
}

/** The pool that a thread's servers, engines and devices share. */
export const ioBuffers = new BufferPool();
