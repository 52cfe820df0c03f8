import type { Codec } from '../base/compression/codec.js';
import { cellBytesOf } from '../mapping/shape.js';

/**
 * Compression without data: pages take whole cells, in a mix that comes to the ratio. As in the daemon, a page takes at
 * least one, so 8 KiB pages stop gaining at 2.
 */
export function modelledCodec(ratio: number | undefined, blockBytes: number): Codec | undefined {
  if (ratio === undefined || ratio <= 1) return undefined;
  const cellBytes = cellBytesOf(blockBytes);
  let spareBytes = 0;
  return {
    judge: () => 'compressible',
    isWilling: () => true,
    async compress(plain: Uint8Array, into: Uint8Array): Promise<number> {
      spareBytes = Math.max(spareBytes, -cellBytes) + plain.length / ratio;
      const usedBytes = Math.max(1, Math.round(spareBytes / cellBytes)) * cellBytes;
      spareBytes -= usedBytes;
      return usedBytes <= into.length ? usedBytes : 0;
    },
    decompress: async () => true,
  };
}
