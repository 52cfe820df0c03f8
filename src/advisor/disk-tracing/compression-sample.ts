import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { zstdCodec } from '../../base/compression/zstd-codec.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { Random } from '../../base/random.js';
import { KIB } from '../../base/units.js';
import type { DiskRequest } from './block-events.js';

/** About two seconds of a hard disk's time. */
const SAMPLED_PAGES = 200;
const LEAST_PAGES = 20;
const SMALL_PAGE_BYTES = 8 * KIB;
const LARGE_PAGE_BYTES = 16 * KIB;
/** The cache stores a compressed page in whole units of this size. */
const STORED_UNIT_BYTES = 4 * KIB;

/** Keeps an even sample of the pages that a disk was asked for, and finds how well the cache would compress them. */
export class CompressionSample {
  private readonly random = new Random(1);
  private readonly pages = { read: [] as DiskRequest[], write: [] as DiskRequest[] };
  private readonly seen = { read: 0, write: 0 };
  /** Below zero, most requests for one page were for a small one. */
  private pageSizeVotes = 0;

  add(request: DiskRequest): void {
    const { operation, lengthBytes } = request;
    if (operation !== 'read' && operation !== 'write') return;
    if (lengthBytes === SMALL_PAGE_BYTES) this.pageSizeVotes--;
    if (lengthBytes === LARGE_PAGE_BYTES) this.pageSizeVotes++;
    const before = this.seen[operation]++;
    const index = before < SAMPLED_PAGES ? before : this.random.below(before + 1);
    if (index < SAMPLED_PAGES) this.pages[operation][index] = request;
  }

  /** Reads the sample past the page cache. Undefined if there is too little of it, or this host cannot compress. */
  async measure(devicePath: string): Promise<number | undefined> {
    const codec = zstdCodec();
    const { read, write } = this.pages;
    const requests = (read.length >= LEAST_PAGES ? read : write).toSorted((a, b) => a.offsetBytes - b.offsetBytes);
    if (codec.problem !== undefined || requests.length < LEAST_PAGES) return undefined;
    const pageBytes = this.pageSizeVotes < 0 ? SMALL_PAGE_BYTES : LARGE_PAGE_BYTES;
    const device = await open(devicePath, constants.O_RDONLY | constants.O_DIRECT);
    const [buffer, packed] = [ioBuffers.take(pageBytes), ioBuffers.take(pageBytes)];
    let [plainBytes, storedBytes] = [0, 0];
    try {
      for (const { offsetBytes, lengthBytes } of requests) {
        const wantedBytes = lengthBytes < pageBytes ? STORED_UNIT_BYTES : pageBytes;
        const { bytesRead } = await device.read(buffer, 0, wantedBytes, offsetBytes);
        const page = buffer.subarray(0, wantedBytes);
        if (bytesRead < wantedBytes || codec.judge(page) === 'zeroes') continue;
        const room = packed.subarray(0, wantedBytes - STORED_UNIT_BYTES);
        const packedBytes = room.length === 0 ? 0 : await codec.compress(page, room, 'background');
        plainBytes += wantedBytes;
        storedBytes += Math.ceil((packedBytes || wantedBytes) / STORED_UNIT_BYTES) * STORED_UNIT_BYTES;
      }
    } finally {
      ioBuffers.give(buffer);
      ioBuffers.give(packed);
      await device.close();
    }
    return storedBytes === 0 ? undefined : Math.round((100 * plainBytes) / storedBytes) / 100;
  }
}
