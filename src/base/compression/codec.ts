/**
 * What hangs on a compression. Nobody waits for one in the 'background'. A client waits for the others, and one that
 * 'saves-seeks' is worth that even on a busy host, since room in the cache is what the database lacks.
 */
export type Urgency = 'background' | 'saves-seeks' | 'optional';

/** Compresses runs of blocks. A buffer belongs to the codec until the promise settles; none ever rejects. */
export interface Codec {
  /** A glance that costs far less than `compress`. */
  judge(block: Uint8Array): 'zeroes' | 'noise' | 'compressible';
  /** False while the processor is short, or if this codec can only decompress. */
  isWilling(urgency: Urgency): boolean;
  /** Returns how many bytes of `into` it used, or 0 if they were too few. */
  compress(plain: Uint8Array, into: Uint8Array, urgency: Urgency): Promise<number>;
  /** Whether the bytes, with any padding behind them, gave exactly enough to fill `into`. */
  decompress(packed: Uint8Array, into: Uint8Array): Promise<boolean>;
  /** The same without a promise. `done` gets the number of bytes that came out, or -1. */
  startDecompress?(packed: Uint8Array, into: Uint8Array, done: (plainBytes: number) => void): void;
}

/** Zeroes are left out, since they take no room without being compressed. Null while nothing takes any room. */
export function compressionRatio(cachedBytes: number, zeroBytes: number, storedBytes: number): number | null {
  return storedBytes > 0 ? Math.round((100 * (cachedBytes - zeroBytes)) / storedBytes) / 100 : null;
}
