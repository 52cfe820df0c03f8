import { SingleFlight } from '../base/async/single-flight.js';
import { codeOf, messageOf } from '../base/errors.js';
import { type BlockDevice, writeAndFlush } from '../base/io/block-device.js';
import type { IoRequest } from '../base/io/io-request.js';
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
    if (this.isChecksummed) return this.device.read(offsetBytes, into).catch(this.noteAndThrow);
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

  writeAndFlush(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.guard(() => writeAndFlush(this.device, offsetBytes, data));
  }

  submit(request: IoRequest): void {
    if (this.checkedFailures < this.failures) request.forwardToPromises(this);
    else request.submit(this.device, this.afterRequest);
  }

  close(): Promise<void> {
    return this.device.close();
  }

  private async guard(request: () => Promise<void>): Promise<void> {
    while (this.checkedFailures < this.failures) await this.checking.run();
    await request().catch(this.noteAndThrow);
    // Another request failed meanwhile, so this answer may be another disk's.
    if (this.checkedFailures < this.failures) await this.checked();
  }

  private readonly afterRequest = (request: IoRequest, error: unknown): void => {
    if (error !== undefined) this.noteFailure(error);
    const needsNoCheck = error !== undefined || (this.isChecksummed && request.operation === 'read');
    if (needsNoCheck || this.checkedFailures === this.failures) request.complete(error);
    else this.checked().then(request.succeed, request.fail);
  };

  private async checked(): Promise<void> {
    while (this.checkedFailures < this.failures) await this.checking.run();
  }

  private noteFailure(error: unknown): void {
    if (PRESENT_CODES.includes(codeOf(error) ?? '')) return;
    this.failures++;
    this.revalidator.noteDisconnect(messageOf(error));
  }

  private readonly noteAndThrow = (error: unknown): never => {
    this.noteFailure(error);
    throw error;
  };

  private async check(): Promise<void> {
    const { failures } = this;
    await this.revalidator.revalidate(this.device);
    this.checkedFailures = failures;
  }
}
