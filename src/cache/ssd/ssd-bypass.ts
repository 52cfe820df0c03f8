import { IoError } from '../../base/errors.js';
import { type BlockDevice, writeAndFlush } from '../../base/io/block-device.js';
import { IoRequest, type IoTarget } from '../../base/io/io-request.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';

export const SSD_BYPASSED = new IoError('EIO', 'the cache device does not answer');

/** Goes to the SSD in place of a submitted request, so that the latter can be answered while the SSD hangs. */
class ProxyRequest extends IoRequest {
  /** Undefined once it is abandoned. */
  original: IoRequest | undefined;

  readonly abandon = (error: IoError): void => {
    const original = this.original as IoRequest;
    this.original = undefined;
    if (this.operation === 'read') original.buffer = ioBuffers.take(this.buffer.length);
    original.complete(error);
  };
}

/**
 * Sends requests round a hung SSD, which is safe while nothing on it is dirty. Activating the bypass fails the reads and
 * writes that wait for the SSD, and their callers turn to the backing disks.
 *
 * The SSD may still carry out an abandoned request. So the bypass stays active until the last such request returns, and
 * a late write lands in a slot that has not been allocated again. A late read must not land in its caller's buffer: a
 * submitted one leaves that buffer with the SSD and takes another, and `read` copies from a buffer of its own.
 */
export class SsdBypass implements IoTarget {
  isActive = false;
  /** While the bypass is impossible, reads go straight into their callers' buffers. */
  private isPossible = false;
  private abandonedRequests = 0;
  /** Indexed by ticket. */
  private waiters: (((error: IoError) => void) | undefined)[] = [];
  private freeTickets: number[] = [];
  private readonly spareProxies: ProxyRequest[] = [];

  constructor(private readonly device: BlockDevice) {}

  update(isHung: boolean, isPossible: boolean): void {
    this.isPossible = isPossible;
    this.isActive = (isHung && isPossible) || this.abandonedRequests > 0;
    if (!this.isActive) return;
    const waiters = this.waiters.filter((abandon) => abandon !== undefined);
    this.abandonedRequests += waiters.length;
    this.waiters = [];
    this.freeTickets = [];
    for (const abandon of waiters) abandon(SSD_BYPASSED);
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    if (this.isActive) return Promise.reject(SSD_BYPASSED);
    if (!this.isPossible) return this.device.read(offsetBytes, into);
    const own = ioBuffers.take(into.length);
    return this.abandonable(this.device.read(offsetBytes, own), own, into);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.isActive ? Promise.reject(SSD_BYPASSED) : this.abandonable(this.device.write(offsetBytes, data));
  }

  /** For a read or a write. */
  submit(request: IoRequest): void {
    if (this.isActive) {
      request.complete(SSD_BYPASSED);
      return;
    }
    const proxy = this.spareProxies.pop() ?? new ProxyRequest();
    proxy.original = request;
    proxy.operation = request.operation;
    proxy.offsetBytes = request.offsetBytes;
    proxy.buffer = request.buffer;
    proxy.submit(this.device, this.afterProxy, this.addWaiter(proxy.abandon));
  }

  /** A sync is never abandoned, since only dirty data depends on one. */
  flush(): Promise<void> {
    return this.device.flush();
  }

  /** Nor is this. Only the journal calls it, and that has another way while the SSD hangs. */
  writeAndFlush(offsetBytes: number, data: Uint8Array): Promise<void> {
    return writeAndFlush(this.device, offsetBytes, data);
  }

  /** Waits for work that needs the device, or until the bypass is activated. */
  waitFor(work: Promise<void>): Promise<void> {
    return this.abandonable(work).catch((error) => {
      if (error !== SSD_BYPASSED) throw error;
    });
  }

  private readonly afterProxy = (proxy: ProxyRequest, error: unknown, ticket: number): void => {
    const { original } = proxy;
    this.spareProxies.push(proxy);
    if (original) {
      this.removeWaiter(ticket);
      original.complete(error);
    } else {
      this.abandonedRequests--;
      if (proxy.operation === 'read') ioBuffers.give(proxy.buffer);
    }
  };

  private addWaiter(abandon: (error: IoError) => void): number {
    const ticket = this.freeTickets.pop() ?? this.waiters.length;
    this.waiters[ticket] = abandon;
    return ticket;
  }

  private removeWaiter(ticket: number): void {
    this.waiters[ticket] = undefined;
    this.freeTickets.push(ticket);
  }

  private abandonable(answer: Promise<void>, own?: Uint8Array, into?: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      const { waiters } = this;
      const ticket = this.addWaiter(reject);
      const end = (error?: unknown): void => {
        if (waiters === this.waiters) {
          this.removeWaiter(ticket);
          if (own) into?.set(own);
          if (error) reject(error);
          else resolve();
        } else this.abandonedRequests--;
        if (own) ioBuffers.give(own);
      };
      answer.then(() => end(), end);
    });
  }
}
