import type { BlockDevice } from '../../base/io/block-device.js';
import { Random } from '../../base/random.js';
import { KIB } from '../../base/units.js';

export const WORKLOAD = {
  clients: 8,
  pageBytes: 8 * KIB,
  writeShare: 0.1,
  hotShare: 0.98,
  hotRegions: 128,
  hotRegionBytes: 256 * KIB,
} as const;

/** Reads and writes pages as a small database might: mostly in a few hot regions, now and then anywhere. */
export class Workload {
  private readonly random = new Random(1);

  constructor(private readonly device: BlockDevice) {}

  /** Returns the requests that finished per second. */
  async run(durationMs: number): Promise<number> {
    const startedMs = performance.now();
    let requests = 0;
    const client = async (): Promise<void> => {
      const page = Buffer.alloc(WORKLOAD.pageBytes);
      for (; performance.now() - startedMs < durationMs; requests++) {
        if (this.random.chance(WORKLOAD.writeShare)) await this.device.write(this.nextOffsetBytes(), page.fill('demo'));
        else await this.device.read(this.nextOffsetBytes(), page);
      }
    };
    await Promise.all(Array.from({ length: WORKLOAD.clients }, client));
    return (1000 * requests) / (performance.now() - startedMs);
  }

  private nextOffsetBytes(): number {
    const { pageBytes, hotShare, hotRegions, hotRegionBytes } = WORKLOAD;
    const { sizeBytes } = this.device;
    if (!this.random.chance(hotShare)) return this.random.below(sizeBytes / pageBytes) * pageBytes;
    const regionBytes = this.random.below(hotRegions) * (sizeBytes / hotRegions);
    return regionBytes + this.random.below(hotRegionBytes / pageBytes) * pageBytes;
  }
}
