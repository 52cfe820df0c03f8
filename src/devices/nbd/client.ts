import { IoError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { formatDuration } from '../../base/units.js';
import {
  Command,
  Errno,
  ProtocolError,
  REPLY_BYTES,
  REPLY_MAGIC,
  REQUEST_BYTES,
  REQUEST_MAGIC,
  readUint64,
  writeUint64,
} from '../../protocols/nbd/protocol.js';
import type { Wire } from '../../protocols/nbd/wire.js';
import type { ExportInfo } from './negotiate.js';

/** A timeout is counted in checks of the oldest request, so that a pause of this process is not held against the server. */
const CHECKS_PER_TIMEOUT = 8;

export interface ClientRequest {
  readonly command: number;
  readonly flags?: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  /** What a write sends or a read fills. */
  readonly payload?: Uint8Array;
}

interface Pending {
  readonly request: ClientRequest;
  readonly sentAtCheck: number;
  resolve(): void;
  reject(error: Error): void;
}

function encode(cookie: number, { command, flags = 0, offsetBytes, lengthBytes }: ClientRequest): Buffer {
  const header = Buffer.allocUnsafe(REQUEST_BYTES);
  header.writeUInt32BE(REQUEST_MAGIC);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(command, 6);
  writeUint64(header, 8, cookie);
  writeUint64(header, 16, offsetBytes);
  header.writeUInt32BE(lengthBytes, 24);
  return header;
}

/** One connection to an NBD server, in its transmission phase. Once it has ended it stays ended. */
export class NbdClient {
  /** In the order sent. */
  private readonly pending = new Map<number, Pending>();
  private readonly header = Buffer.alloc(REPLY_BYTES);
  private readonly timer: NodeJS.Timeout;
  private checks = 0;
  private nextCookie = 0;
  /** The read whose data is arriving. */
  private filling?: Uint8Array;
  private receivedBytes = 0;
  private failure?: IoError;

  /** `onEnd` gets the requests that went unanswered. The server may yet carry them out, until `isClosed`. */
  constructor(
    private readonly wire: Wire,
    readonly info: ExportInfo,
    private readonly timeoutMs: number,
    private readonly onEnd: (reason: string, unanswered: ClientRequest[]) => void,
  ) {
    this.timer = setInterval(() => setImmediate(() => this.checkOldest()), timeoutMs / CHECKS_PER_TIMEOUT);
    wire.onInput = () => this.receive();
    queueMicrotask(wire.onInput);
  }

  get hasEnded(): boolean {
    return this.failure !== undefined;
  }

  get isClosed(): boolean {
    return this.wire.socket.destroyed;
  }

  send(request: ClientRequest): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    const { socket } = this.wire;
    const cookie = this.nextCookie++;
    socket.cork();
    socket.write(encode(cookie, request));
    if (request.command === Command.WRITE && request.payload) {
      // A timeout gives the caller its buffer back while the socket may still be sending.
      const copy = ioBuffers.take(request.lengthBytes);
      copy.set(request.payload);
      socket.write(copy, () => ioBuffers.give(copy));
    }
    process.nextTick(() => socket.uncork());
    return new Promise((resolve, reject) => {
      this.pending.set(cookie, { request, sentAtCheck: this.checks, resolve, reject });
    });
  }

  close(): void {
    this.end(new IoError('EIO', 'the connection was closed'));
    this.wire.socket.destroy();
  }

  private receive(): void {
    try {
      while (!this.failure && this.receiveOnePart());
    } catch (error) {
      this.end(new IoError('EIO', (error as ProtocolError).message));
    }
    if (this.failure) this.wire.skip(Number.POSITIVE_INFINITY);
    if (!this.wire.ended) return;
    this.wire.socket.destroy();
    this.end(
      new IoError('ECONNRESET', `the connection was lost: ${this.wire.failure?.message ?? 'the server closed it'}`),
    );
  }

  private receiveOnePart(): boolean {
    const { header } = this;
    const target = this.filling ?? header;
    this.receivedBytes = this.wire.fill(target, this.receivedBytes);
    if (this.receivedBytes < target.length) return false;
    this.receivedBytes = 0;
    const cookie = readUint64(header, 8);
    const pending = this.pending.get(cookie);
    if (header.readUInt32BE() !== REPLY_MAGIC || !pending) throw new ProtocolError('the server sent a malformed reply');
    const errno = header.readUInt32BE(4);
    const dataFollows = errno === 0 && pending.request.command === Command.READ && !this.filling;
    this.filling = dataFollows ? pending.request.payload : undefined;
    if (dataFollows) return true;
    this.pending.delete(cookie);
    if (errno === 0) pending.resolve();
    else if (errno === Errno.ESHUTDOWN) {
      const failure = new IoError('ECONNRESET', 'the server is shutting down');
      pending.reject(failure);
      this.end(failure);
    } else {
      const name = Object.entries(Errno).find(([, value]) => value === errno)?.[0] ?? `error ${errno}`;
      pending.reject(new IoError(errno === Errno.ENOSPC ? name : 'EIO', `the server answered ${name}`));
    }
    return true;
  }

  private checkOldest(): void {
    const [oldest] = this.pending.values();
    this.checks++;
    if (oldest && this.checks - oldest.sentAtCheck > CHECKS_PER_TIMEOUT) {
      this.end(new IoError('ETIMEDOUT', `the server gave no answer in ${formatDuration(this.timeoutMs)}`));
    }
  }

  /** Leaves the closing to the server, which does it once it has finished all that it was sent. */
  private end(failure: IoError): void {
    if (this.failure) return;
    this.failure = failure;
    clearInterval(this.timer);
    if (!this.isClosed) this.wire.socket.end(encode(0, { command: Command.DISC, offsetBytes: 0, lengthBytes: 0 }));
    const unanswered = [...this.pending.values()];
    this.pending.clear();
    this.onEnd(
      failure.message,
      unanswered.map(({ request }) => request),
    );
    for (const { reject } of unanswered) reject(failure);
  }
}
