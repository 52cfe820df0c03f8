import { SingleFlight } from '../base/async/single-flight.js';
import { codeOf, messageOf } from '../base/errors.js';
import type { BlockDevice } from '../base/io/block-device.js';
import type { Revalidator } from './revalidator.js';

/** Answers of a disk that is there: it is full, the request is wrong, or the sector is bad. */
const PRESENT_CODES = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EINVAL', 'EROFS', 'EBADF', 'ENODATA', 'EILSEQ'];

/**
 * An open file or block device can come to stand for another disk: a LUN is remapped, a mapper table reloaded, a
 * file server restored. All that shows is an error, so after one the device must be admitted again.
 */
export class RevalidatingDevice implements BlockDevice {
  readonly sizeBytes: number;
  private failures = 0;
  private checkedFailures = 0;
  private readonly checking = new SingleFlight(() => this.check());

  constructor(
    private readonly device: BlockDevice,
    private readonly revalidator: Revalidator,
    /** Its reader knows foreign data by its checksum, so reads need not wait. */
    private readonly isChecksummed = false,
  ) {
    this.sizeBytes = device.sizeBytes;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    if (this.isChecksummed) return this.device.read(offsetBytes, into).catch(this.noteFailure);
    return this.guard(() => this.device.read(offsetBytes, into));
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.guard(() => this.device.write(offsetBytes, data));
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.guard(() => this.device.writeZeroes(offsetBytes, lengthBytes));
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.guard(() => this.device.trim(offsetBytes, lengthBytes));
  }

  flush(): Promise<void> {
    return this.guard(() => this.device.flush());
  }

  close(): Promise<void> {
    return this.device.close();
  }

  private async guard(request: () => Promise<void>): Promise<void> {
    while (this.checkedFailures < this.failures) await this.checking.run();
    await request().catch(this.noteFailure);
    // Another request failed meanwhile, so this answer may be another disk's.
    while (this.checkedFailures < this.failures) await this.checking.run();
  }

  private readonly noteFailure = (error: unknown): never => {
    if (!PRESENT_CODES.includes(codeOf(error) ?? '')) {
      this.failures++;
      this.revalidator.noteDisconnect(messageOf(error));
    }
    throw error;
  };

  private async check(): Promise<void> {
    const { failures } = this;
    await this.revalidator.revalidate(this.device);
    this.checkedFailures = failures;
  }
}
