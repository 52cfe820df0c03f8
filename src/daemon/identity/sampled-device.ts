import { crc32 } from 'node:zlib';
import { SingleFlight } from '../../base/async/single-flight.js';
import { IoError, messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { requireReadable, SAMPLE_BYTES, type Sample, takeSamples, ZERO_SECTOR_CHECKSUM } from './samples.js';

/** A sector rewritten more often than this between flushes may hold anything until the next one. */
const MOST_CHECKSUMS = 8;

interface Sector {
  readonly offsetBytes: number;
  allowed: readonly number[] | null;
  /** Resolves once the store allows all that `allowed` does. */
  stored: Promise<void> | undefined;
  writesInFlight: number;
  /** The newest write. It is `certain` once it has succeeded with no other write to race it. */
  newest?: { readonly checksum: number; readonly failedFlushesBefore: number; certain: boolean };
}

interface TrackedSample {
  readonly offsetBytes: number;
  readonly sectors: readonly Sector[];
}

function track(samples: readonly Sample[]): TrackedSample[] {
  return samples.map(({ offsetBytes, sectors }) => ({
    offsetBytes,
    sectors: sectors.map((allowed, index) => ({
      offsetBytes: offsetBytes + index * SECTOR_BYTES,
      allowed,
      stored: Promise.resolve(),
      writesInFlight: 0,
    })),
  }));
}

/**
 * Keeps a volume's samples true through every write, so that they still identify it after a crash.
 * A sector's new checksum is durable before the write goes down, and the old ones go only after a flush.
 */
export class SampledDevice implements BlockDevice {
  readonly sizeBytes: number;
  private samples: TrackedSample[];
  private readonly saving = new SingleFlight(() => this.store(this.currentSamples()));
  private failedFlushes = 0;
  private mayBeDisconnected = false;

  constructor(
    private readonly device: BlockDevice,
    samples: readonly Sample[],
    private readonly store: (samples: Sample[]) => Promise<void>,
  ) {
    this.sizeBytes = device.sizeBytes;
    this.samples = track(samples);
  }

  /** What the volume may hold now. */
  currentSamples(): Sample[] {
    return this.samples.map(({ offsetBytes, sectors }) => ({
      offsetBytes,
      sectors: sectors.map((one) => one.allowed),
    }));
  }

  /** Takes new samples. Call it only while nothing writes to the volume. */
  async resample(): Promise<void> {
    this.samples = track(await takeSamples(this.device));
    await this.saving.runAfresh();
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.device.read(offsetBytes, into);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.change(
      this.sectorsIn(offsetBytes, data.length),
      (at) => crc32(data.subarray(at - offsetBytes, at - offsetBytes + SECTOR_BYTES)),
      () => this.device.write(offsetBytes, data),
    );
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.change(
      this.sectorsIn(offsetBytes, lengthBytes),
      () => ZERO_SECTOR_CHECKSUM,
      () => this.device.writeZeroes(offsetBytes, lengthBytes),
    );
  }

  /** Leaves the sampled blocks out, because a trimmed block may read as anything. */
  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    const endBytes = offsetBytes + lengthBytes;
    let startBytes = offsetBytes;
    for (const sample of [...this.samples, { offsetBytes: endBytes }]) {
      const stopBytes = Math.min(sample.offsetBytes, endBytes);
      if (startBytes < stopBytes) await this.device.trim(startBytes, stopBytes - startBytes);
      startBytes = Math.max(startBytes, sample.offsetBytes + SAMPLE_BYTES);
    }
  }

  async flush(): Promise<void> {
    const covered = this.sectorsIn(0, this.sizeBytes)
      .filter(({ newest, allowed }) => newest?.certain && allowed?.length !== 1)
      .map((sector) => ({ sector, write: sector.newest }));
    try {
      await this.device.flush();
    } catch (error) {
      // Any earlier write may be lost, whatever later flushes say.
      this.failedFlushes++;
      throw error;
    }
    if (covered.length === 0) return;
    for (const { sector, write } of covered) {
      if (write?.failedFlushesBefore === this.failedFlushes && sector.newest === write)
        sector.allowed = [write.checksum];
    }
    // If this fails, the stored samples only allow more than they need to, so the flush neither waits nor fails.
    this.saving.runAfresh().catch(() => {});
  }

  close(): Promise<void> {
    return this.device.close();
  }

  /** Resolves when no save is running in the background. */
  saved(): Promise<void> {
    return this.saving.idle();
  }

  private sectorsIn(offsetBytes: number, lengthBytes: number): Sector[] {
    const endBytes = offsetBytes + lengthBytes;
    return this.samples
      .filter((sample) => sample.offsetBytes < endBytes && sample.offsetBytes + SAMPLE_BYTES > offsetBytes)
      .flatMap(({ sectors }) => sectors.filter((one) => one.offsetBytes >= offsetBytes && one.offsetBytes < endBytes));
  }

  private change(sectors: Sector[], checksumAt: (at: number) => number, write: () => Promise<void>): Promise<void> {
    return sectors.length === 0 ? write() : this.changeSampled(sectors, checksumAt, write);
  }

  private async changeSampled(
    sectors: Sector[],
    checksumAt: (at: number) => number,
    write: () => Promise<void>,
  ): Promise<void> {
    // Each write that is tried makes the samples allow more, so the samples of a disconnected volume would end up matching any disk.
    if (this.mayBeDisconnected) await requireReadable(this.device);
    this.mayBeDisconnected = false;
    const writes = sectors.map((sector) => {
      const checksum = checksumAt(sector.offsetBytes);
      if (sector.allowed && !sector.allowed.includes(checksum)) {
        sector.allowed = sector.allowed.length < MOST_CHECKSUMS ? [...sector.allowed, checksum] : null;
        sector.stored = undefined;
      }
      sector.stored ??= this.saving.runAfresh();
      sector.newest = { checksum, failedFlushesBefore: this.failedFlushes, certain: false };
      return { newest: sector.newest, alone: ++sector.writesInFlight === 1 };
    });
    try {
      await Promise.all(sectors.map((sector) => sector.stored)).catch((error) => {
        for (const sector of sectors) sector.stored = undefined;
        throw new IoError('EIO', `cannot record a write to a sampled block in the mapping: ${messageOf(error)}`);
      });
      await write().catch((error) => {
        this.mayBeDisconnected = true;
        throw error;
      });
      for (const { newest, alone } of writes) newest.certain = alone;
    } finally {
      for (const sector of sectors) sector.writesInFlight--;
    }
  }
}
