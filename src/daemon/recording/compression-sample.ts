import { compressionRatio } from '../../base/compression/codec.js';
import { KIB } from '../../base/units.js';
import type { Engine } from '../../cache/engine.js';
import type { RequestEvent } from '../../cache/volume/request.js';

const MOST_RANGES = 2048;
const LONGEST_RANGE_BYTES = 64 * KIB;

/** Measures how well a recording's own data compresses, from an even sample of the places that it read or wrote. */
export class CompressionSample {
  /** By the hash of their place, so that a busy page counts no more than any other. */
  private readonly ranges = new Map<number, { volumeId: number; offsetBytes: number; lengthBytes: number }>();
  private hashLimit = 2 ** 32;

  add({ volumeId, operation, offsetBytes, lengthBytes }: RequestEvent): void {
    if (operation !== 'read' && operation !== 'write') return;
    const hash = Math.imul(offsetBytes / KIB + Math.imul(volumeId, 0x85ebca6b), 0x9e3779b1) >>> 0;
    if (hash >= this.hashLimit || this.ranges.has(hash)) return;
    this.ranges.set(hash, { volumeId, offsetBytes, lengthBytes: Math.min(lengthBytes, LONGEST_RANGE_BYTES) });
    if (this.ranges.size < MOST_RANGES) return;
    this.hashLimit /= 2;
    for (const key of this.ranges.keys()) if (key >= this.hashLimit) this.ranges.delete(key);
  }

  /** Null if the cache does not compress, or holds none of the sample. */
  async ratio(engine: Pick<Engine, 'status' | 'footprint'>): Promise<number | null> {
    const { settings, loadedShare, blockBytes } = engine.status();
    if (settings.compression !== 'auto' || loadedShare < 1) return null;
    let [cachedBytes, zeroBytes, storedBytes] = [0, 0, 0];
    for (const { volumeId, offsetBytes, lengthBytes } of this.ranges.values()) {
      // The cache compresses whole blocks.
      const startBytes = offsetBytes - (offsetBytes % blockBytes);
      const wholeBytes = Math.ceil((offsetBytes + lengthBytes - startBytes) / blockBytes) * blockBytes;
      const footprint = await engine.footprint(volumeId, { offsetBytes: startBytes, lengthBytes: wholeBytes });
      cachedBytes += footprint.cachedBytes;
      zeroBytes += footprint.zeroBytes;
      storedBytes += footprint.storedBytes;
    }
    return compressionRatio(cachedBytes, zeroBytes, storedBytes);
  }
}
