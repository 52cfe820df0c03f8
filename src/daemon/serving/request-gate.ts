import type { BlockDevice } from '../../base/io/block-device.js';
import type { IoRequest } from '../../base/io/io-request.js';

/** Stands between clients and a device, so that the device can be exchanged while their requests wait. */
export class RequestGate implements BlockDevice {
  sizeBytes: number;
  private device: BlockDevice | undefined;
  private running = 0;
  private onIdle?: () => void;
  private readonly waiting: (() => void)[] = [];

  constructor(device: BlockDevice) {
    this.device = device;
    this.sizeBytes = device.sizeBytes;
  }

  /** Holds new requests back. Resolves when the earlier ones have ended, and never if it is opened before that. */
  hold(): Promise<void> {
    this.device = undefined;
    return this.running === 0 ? Promise.resolve() : new Promise((resolve) => (this.onIdle = resolve));
  }

  open(device: BlockDevice): void {
    this.device = device;
    this.sizeBytes = device.sizeBytes;
    this.onIdle = undefined;
    for (const resume of this.waiting.splice(0)) resume();
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.pass((device) => device.read(offsetBytes, into));
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.pass((device) => device.write(offsetBytes, data));
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.pass((device) => device.writeZeroes(offsetBytes, lengthBytes));
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.pass((device) => device.trim(offsetBytes, lengthBytes));
  }

  flush(): Promise<void> {
    return this.pass((device) => device.flush());
  }

  submit(request: IoRequest): void {
    if (this.device) {
      this.running++;
      request.submit(this.device, this.afterRequest);
    } else request.forwardToPromises(this);
  }

  async close(): Promise<void> {}

  private pass(request: (device: BlockDevice) => Promise<void>): Promise<void> {
    if (!this.device) return new Promise<void>((resume) => this.waiting.push(resume)).then(() => this.pass(request));
    const answer = request(this.device);
    this.running++;
    answer.then(this.end, this.end);
    return answer;
  }

  private readonly afterRequest = (request: IoRequest, error: unknown): void => {
    this.end();
    request.complete(error);
  };

  private readonly end = (): void => {
    if (--this.running === 0) this.onIdle?.();
  };
}
