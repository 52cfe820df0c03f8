/** A cell is a run of a volume's blocks, and its rank says how much it is wanted back. */
export const UNCACHED = 0;
export const CACHED = 1;
export const HOT = 2;

const CELLS_PER_BYTE = 4;
/** CellAllocator grow with the volumes, so that a map never takes more than this before compression. */
export const LARGEST_MAP_BYTES = 2 ** 24;

/** What a cache held, and what its policy had learnt. It is advice, and says nothing of the blocks' content. */
export interface HotMap {
  /** A power of two. */
  readonly cellBytes: number;
  /** The uncompressed size of the cache that it describes. */
  readonly capacityBytes: number;
  /** By volume name: two bits for each cell. */
  readonly ranks: ReadonlyMap<string, Uint8Array>;
  readonly model?: Float32Array;
}

export function cellBytesFor(totalBytes: number, blockBytes: number): number {
  let cellBytes = blockBytes;
  while (totalBytes / cellBytes / CELLS_PER_BYTE > LARGEST_MAP_BYTES) cellBytes *= 2;
  return cellBytes;
}

export function emptyRanks(volumeBytes: number, cellBytes: number): Uint8Array {
  return new Uint8Array(Math.ceil(volumeBytes / cellBytes / CELLS_PER_BYTE));
}

export function rankOf(ranks: Uint8Array, cell: number): number {
  return (ranks[cell >> 2] >> ((cell & 3) * 2)) & 3;
}

export function raiseRank(ranks: Uint8Array, cell: number, rank: number): void {
  const gain = rank - rankOf(ranks, cell);
  if (gain > 0) ranks[cell >> 2] += gain << ((cell & 3) * 2);
}
