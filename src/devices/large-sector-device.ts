import type { BlockDevice } from '../base/io/block-device.js';
import type { IoRequest } from '../base/io/io-request.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { SECTOR_BYTES } from '../base/units.js';
import { rangeError } from './request-range.js';

/** Whole sectors that a change touches. It is `partial` if it must read one of them first. */
interface PendingWrite {
  readonly startBytes: number;
  readonly endBytes: number;
  readonly partial: boolean;
  readonly finished: Promise<void>;
}

interface Fragment {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  /** Room for the sector that the piece is a part of. Absent if the piece is whole sectors. */
  readonly sector?: Uint8Array;
}

/** Lets any 512-byte-aligned request work on a device, by read-modify-write if its sectors are larger. */
export function withSmallSectors(device: BlockDevice, sectorBytes: number): BlockDevice {
  return sectorBytes > SECTOR_BYTES ? new LargeSectorDevice(device, sectorBytes) : device;
}

export class LargeSectorDevice implements BlockDevice {
  readonly sizeBytes: number;
  private readonly pendingWrites = new Set<PendingWrite>();
  private partialWrites = 0;

  constructor(
    private readonly inner: BlockDevice,
    private readonly sectorBytes: number,
  ) {
    this.sizeBytes = inner.sizeBytes;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    if (this.isWhole(offsetBytes, into.length)) return this.inner.read(offsetBytes, into);
    return this.withFragments(offsetBytes, into.length, (fragments) =>
      allFinished(fragments, async (fragment) => {
        const part = into.subarray(fragment.offsetBytes - offsetBytes).subarray(0, fragment.lengthBytes);
        await this.inner.read(this.floor(fragment.offsetBytes), fragment.sector ?? part);
        if (fragment.sector) part.set(this.partOf(fragment.sector, fragment));
      }),
    );
  }

  /** A write must take its turn among the changes, so only a read goes straight through. */
  submit(request: IoRequest): void {
    const { operation, offsetBytes, buffer } = request;
    if (operation === 'read' && this.isWhole(offsetBytes, buffer.length)) request.forward(this.inner);
    else request.forwardToPromises(this);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.change(offsetBytes, data.length, data);
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.change(offsetBytes, lengthBytes, undefined);
  }

  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    const [startBytes, endBytes] = [this.ceiling(offsetBytes), this.floor(offsetBytes + lengthBytes)];
    if (startBytes < endBytes) await this.inner.trim(startBytes, endBytes - startBytes);
  }

  flush(): Promise<void> {
    return this.inner.flush();
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.pendingWrites].map((pending) => pending.finished));
    await this.inner.close();
  }

  /** A read-modify-write would undo another change to its sectors, so such changes take turns in arrival order. */
  private async change(offsetBytes: number, lengthBytes: number, data: Uint8Array | undefined): Promise<void> {
    const [startBytes, endBytes] = [this.floor(offsetBytes), this.ceiling(offsetBytes + lengthBytes)];
    const partial = !this.isWhole(offsetBytes, lengthBytes);
    const conflicts = (partial || this.partialWrites > 0 ? [...this.pendingWrites] : [])
      .filter((other) => (partial || other.partial) && other.startBytes < endBytes && startBytes < other.endBytes)
      .map((other) => other.finished);
    const perform = (): Promise<void> =>
      partial ? this.modify(offsetBytes, lengthBytes, data) : this.store(offsetBytes, lengthBytes, data);
    const finished = conflicts.length > 0 ? Promise.allSettled(conflicts).then(perform) : perform();
    const pending = { startBytes, endBytes, partial, finished };
    this.pendingWrites.add(pending);
    if (partial) this.partialWrites++;
    try {
      await finished;
    } finally {
      this.pendingWrites.delete(pending);
      if (partial) this.partialWrites--;
    }
  }

  private modify(offsetBytes: number, lengthBytes: number, data: Uint8Array | undefined): Promise<void> {
    return this.withFragments(offsetBytes, lengthBytes, async (fragments) => {
      await allFinished(
        fragments,
        (fragment) => fragment.sector && this.inner.read(this.floor(fragment.offsetBytes), fragment.sector),
      );
      await allFinished(fragments, (fragment) => {
        const part = data?.subarray(fragment.offsetBytes - offsetBytes).subarray(0, fragment.lengthBytes);
        if (!fragment.sector) return this.store(fragment.offsetBytes, fragment.lengthBytes, part);
        if (part) this.partOf(fragment.sector, fragment).set(part);
        else this.partOf(fragment.sector, fragment).fill(0);
        return this.inner.write(this.floor(fragment.offsetBytes), fragment.sector);
      });
    });
  }

  private store(offsetBytes: number, lengthBytes: number, data: Uint8Array | undefined): Promise<void> {
    return data ? this.inner.write(offsetBytes, data) : this.inner.writeZeroes(offsetBytes, lengthBytes);
  }

  /** Cuts a range into the part of its first sector, whole sectors, and the part of its last. */
  private async withFragments(
    offsetBytes: number,
    lengthBytes: number,
    use: (fragments: Fragment[]) => Promise<void>,
  ): Promise<void> {
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) throw error;
    const endBytes = offsetBytes + lengthBytes;
    const wholeStart = Math.min(this.ceiling(offsetBytes), endBytes);
    const wholeEnd = Math.max(this.floor(endBytes), wholeStart);
    const fragments = [
      [offsetBytes, wholeStart - offsetBytes],
      [wholeStart, wholeEnd - wholeStart],
      [wholeEnd, endBytes - wholeEnd],
    ]
      .filter(([, length]) => length > 0)
      .map(([start, length]) => ({
        offsetBytes: start,
        lengthBytes: length,
        sector: length < this.sectorBytes ? ioBuffers.take(this.sectorBytes) : undefined,
      }));
    try {
      await use(fragments);
    } finally {
      for (const { sector } of fragments) if (sector) ioBuffers.give(sector);
    }
  }

  private partOf(sector: Uint8Array, fragment: Fragment): Uint8Array {
    return sector.subarray(fragment.offsetBytes % this.sectorBytes).subarray(0, fragment.lengthBytes);
  }

  private isWhole(offsetBytes: number, lengthBytes: number): boolean {
    return offsetBytes % this.sectorBytes === 0 && lengthBytes % this.sectorBytes === 0;
  }

  private floor(bytes: number): number {
    return bytes - (bytes % this.sectorBytes);
  }

  private ceiling(bytes: number): number {
    return Math.ceil(bytes / this.sectorBytes) * this.sectorBytes;
  }
}

/** Unlike `Promise.all`, waits for every piece even if one fails: the device may still be using its buffer. */
async function allFinished(
  fragments: Fragment[],
  start: (fragment: Fragment) => Promise<void> | undefined,
): Promise<void> {
  for (const outcome of await Promise.allSettled(fragments.map(start))) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}
