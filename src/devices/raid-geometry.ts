export const RAID_LEVELS = [0, 10, 5, 6] as const;

/** An array as its owner would describe it. Level 10 keeps two copies. */
export interface Raid {
  readonly level: (typeof RAID_LEVELS)[number];
  readonly disks: number;
  readonly chunkBytes: number;
}

/** How a volume's addresses fall on spindles: a chunk on each data disk in turn makes a stripe. */
export interface Stripes {
  readonly chunkBytes: number;
  readonly dataDisks: number;
  /** 0 unless the volume is known to have parity. */
  readonly parityDisks: number;
  /** Where in its array the volume starts. */
  readonly offsetBytes: number;
}

export const MOST_RAID_DISKS = 256;

export function hasPossibleDiskCount({ level, disks }: Pick<Raid, 'level' | 'disks'>): boolean {
  return disks >= { 0: 2, 10: 4, 5: 3, 6: 4 }[level] && disks <= MOST_RAID_DISKS && (level !== 10 || disks % 2 === 0);
}

export function stripesOf({ level, disks, chunkBytes }: Raid, offsetBytes = 0): Stripes {
  const parityDisks = { 0: 0, 10: 0, 5: 1, 6: 2 }[level];
  return { chunkBytes, dataDisks: level === 10 ? disks / 2 : disks - parityDisks, parityDisks, offsetBytes };
}

export function stripeBytes({ chunkBytes, dataDisks }: Pick<Stripes, 'chunkBytes' | 'dataDisks'>): number {
  return chunkBytes * dataDisks;
}

/** The start of the chunk or stripe that holds a byte of the volume. Negative if the volume starts inside it. */
export function unitStartBytes(stripes: Stripes, unitBytes: number, offsetBytes: number): number {
  return offsetBytes - ((offsetBytes + stripes.offsetBytes) % unitBytes);
}
