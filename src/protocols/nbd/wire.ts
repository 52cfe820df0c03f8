import { writevSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { IoError } from '../../base/errors.js';
import { KIB } from '../../base/units.js';

const RECEIVE_BYTES = 256 * KIB;
/** Below this, a loop is cheaper than making a view to copy from. */
const SHORT_COPY_BYTES = 32;

/** A socket's input, for a reader that takes it piece by piece. The socket is not read while any is left over. */
export class Wire {
  /** Called when input has arrived or ended. */
  onInput: () => void = () => {};
  /** Why the socket closed, if it failed. */
  failure?: Error;
  private chunk: Uint8Array = new Uint8Array(0);
  private position = 0;
  private end = 0;
  private paused = false;
  private finished = false;
  /** The socket's descriptor, where bytes may be written straight to it, or -1. */
  private descriptor = -1;

  constructor(readonly socket: Socket) {
    const finish = (): void => {
      this.finished = true;
      this.onInput();
    };
    socket.on('data', (chunk: Buffer) => this.receive(chunk, chunk.length));
    socket.on('error', (error) => (this.failure ??= error));
    socket.on('end', finish).on('close', finish);
  }

  /**
   * Takes over a plain socket that nobody has read yet, so that every read lands in one fixed buffer instead of
   * allocating its own. Node has no `onread` for accepted sockets, hence the move of the handle to a new one.
   */
  static withFixedBuffer(original: Socket): Wire {
    const donor = original as Socket & { _handle?: { fd?: number } | null };
    const handle = donor._handle;
    if (!handle) return new Wire(original.resume());
    donor._handle = null;
    donor.destroy();
    const buffer = Buffer.allocUnsafeSlow(RECEIVE_BYTES);
    const onread = { buffer, callback: (lengthBytes: number): void => wire.receive(buffer, lengthBytes) };
    const wire: Wire = new Wire(new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts));
    wire.descriptor = handle.fd ?? -1;
    return wire;
  }

  get hasInput(): boolean {
    return this.position < this.end;
  }

  /** Whether all input is taken and no more will come. */
  get ended(): boolean {
    return this.finished && !this.hasInput;
  }

  /** Copies what has arrived into the rest of `target`. Returns how much of it is now filled. */
  fill(target: Uint8Array, filledBytes: number): number {
    const { chunk, position } = this;
    const count = Math.min(target.length - filledBytes, this.end - position);
    if (count > SHORT_COPY_BYTES) target.set(chunk.subarray(position, position + count), filledBytes);
    else for (let index = 0; index < count; index++) target[filledBytes + index] = chunk[position + index];
    this.skip(count);
    return filledBytes + count;
  }

  /** Throws away what has arrived, up to a limit. Returns how much that was. */
  skip(limitBytes: number): number {
    const count = Math.min(limitBytes, this.end - this.position);
    this.position += count;
    if (this.paused && !this.hasInput) {
      this.paused = false;
      this.socket.resume();
    }
    return count;
  }

  /**
   * Sends what the kernel takes at once, in one system call and without the stream's bookkeeping for each part. It
   * leaves the rest in `parts`, for `socket.write`, and returns whether there is none.
   */
  writeNow(parts: Uint8Array[]): boolean {
    const { socket } = this;
    if (this.descriptor < 0 || !socket.writable || socket.writableLength > 0) return false;
    let sentBytes: number;
    try {
      sentBytes = writevSync(this.descriptor, parts);
    } catch {
      // The socket is full, and the stream will wait for it, or it is broken, and the stream will report that.
      return false;
    }
    let sent = 0;
    while (sent < parts.length && sentBytes >= parts[sent].length) sentBytes -= parts[sent++].length;
    if (sent === parts.length) {
      // Setting the length to 0 would also free the array's storage.
      while (parts.pop());
      return true;
    }
    parts.splice(0, sent + 1, parts[sent].subarray(sentBytes));
    return false;
  }

  /** For the handshake, where speed does not matter. Replaces `onInput`. */
  async read(lengthBytes: number): Promise<Buffer> {
    const bytes = Buffer.alloc(lengthBytes);
    for (let filled = this.fill(bytes, 0); filled < lengthBytes; filled = this.fill(bytes, filled)) {
      if (this.ended) throw this.failure ?? new IoError('ECONNRESET', 'the other side closed the connection');
      await new Promise<void>((resolve) => (this.onInput = resolve));
    }
    return bytes;
  }

  /** For the handshake. Waiting for the write keeps a peer that does not read from piling up output. */
  write(...parts: Buffer[]): Promise<void> {
    return new Promise((resolve, reject) => {
      this.socket.write(Buffer.concat(parts), (error) => (error ? reject(error) : resolve()));
    });
  }

  private receive(chunk: Uint8Array, lengthBytes: number): void {
    this.chunk = chunk;
    this.position = 0;
    this.end = lengthBytes;
    this.onInput();
    if (this.hasInput) {
      this.paused = true;
      this.socket.pause();
    }
  }
}
