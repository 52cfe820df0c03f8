import { busyPoller } from '../../../base/io/busy-poller.js';
import { ioBuffers } from '../../../base/memory/buffer-pool.js';
import { Command, LARGEST_PAYLOAD_BYTES, REQUEST_BYTES, REQUEST_MAGIC } from '../protocol.js';
import type { Wire } from '../wire.js';
import { type Borrower, type Budget, chargeFor } from './budget.js';
import { Request } from './request.js';
import type { NbdExport } from './types.js';

/** A refused write's payload is read and thrown away up to this size. Beyond it the client is dropped. */
const LARGEST_SKIP_BYTES = 2 * LARGEST_PAYLOAD_BYTES;

export interface ConnectionEvents {
  requestFailed(request: Request, failure: unknown): void;
  /** The socket is closed and every request is over. `dropReason` says why, if it was the server's decision. */
  closed(dropReason?: string): void;
}

/** The transmission phase of one client. Requests run side by side, and reply in the order that they finish. */
export class Connection implements Borrower {
  heldBytes = 0;
  private readonly header = Buffer.alloc(REQUEST_BYTES);
  private readonly spare: Request[] = [];
  private stage: 'header' | 'budget' | 'payload' | 'stopped' = 'header';
  /** The request being received, and how much of its header or payload has come. */
  private incoming: Request;
  private receivedBytes = 0;
  private running = 0;
  private readonly finished: Request[] = [];
  private readonly replyParts: Uint8Array[] = [];
  private writesInFlight = 0;
  /** Whether the client has, since `isStalled` last looked, sent anything, and taken any replies. */
  private didSend = true;
  private didRead = true;
  private dropReason?: string;
  private over = false;

  constructor(
    private readonly wire: Wire,
    readonly target: NbdExport,
    private readonly budget: Budget,
    private readonly events: ConnectionEvents,
  ) {
    this.incoming = this.nextRequest();
    wire.onInput = () => {
      this.didSend = true;
      this.retry();
    };
  }

  /** Takes all the requests that have arrived and that the budget allows. */
  retry(): void {
    if (this.wire.socket.destroyed) this.stop();
    while (this.stage !== 'stopped' && this.advance());
    if (this.stage !== 'budget' && this.wire.ended) this.stop();
    // Closing a TCP socket with unread input would discard the replies still on their way.
    if (this.stage === 'stopped') this.wire.skip(Number.POSITIVE_INFINITY);
  }

  /** Takes no more requests. Those that have started finish and reply, and then the socket closes. */
  stop(): void {
    if (this.stage === 'payload') this.release(this.incoming);
    this.stage = 'stopped';
    this.wire.skip(Number.POSITIVE_INFINITY);
    this.budget.withdraw(this);
    this.closeIfDone();
  }

  /**
   * Also gives up on replies that the client does not take. The socket stays open until the device is done, or a
   * client that reconnects and resends could be overtaken by its own earlier write.
   */
  drop(reason: string): void {
    this.dropReason ??= reason;
    this.stop();
  }

  /** Whether the client has owed us a payload or the reading of replies, without progress, since the last call. */
  isStalled(): boolean {
    const stalled = (this.stage === 'payload' && !this.didSend) || (this.writesInFlight > 0 && !this.didRead);
    this.didSend = this.stage !== 'payload';
    this.didRead = this.writesInFlight === 0;
    return stalled;
  }

  private advance(): boolean {
    if (this.stage === 'header') return this.receiveHeader();
    return this.stage === 'budget' ? this.takeBuffer() : this.receivePayload();
  }

  private receiveHeader(): boolean {
    const { header, incoming } = this;
    this.receivedBytes = this.wire.fill(header, this.receivedBytes);
    if (this.receivedBytes < REQUEST_BYTES) return false;
    this.receivedBytes = 0;
    incoming.parse(header);
    if (header.readUInt32BE(0) !== REQUEST_MAGIC) this.drop('a request had the wrong magic number');
    else if (incoming.command === Command.DISC) this.stop();
    else if (incoming.command === Command.WRITE && incoming.lengthBytes > LARGEST_SKIP_BYTES) {
      this.drop(`a write of ${incoming.lengthBytes} bytes is over the limit of ${LARGEST_PAYLOAD_BYTES}`);
    } else this.stage = 'budget';
    return true;
  }

  private takeBuffer(): boolean {
    const { payloadBytes } = this.incoming;
    if (!this.budget.take(this, chargeFor(payloadBytes))) return false;
    if (payloadBytes > 0) this.incoming.buffer = ioBuffers.take(payloadBytes);
    this.stage = 'payload';
    return true;
  }

  private receivePayload(): boolean {
    const request = this.incoming;
    if (request.command === Command.WRITE) {
      if (request.errno === 0) this.receivedBytes = this.wire.fill(request.buffer, this.receivedBytes);
      else this.receivedBytes += this.wire.skip(request.lengthBytes - this.receivedBytes);
      if (this.receivedBytes < request.lengthBytes) return false;
      this.receivedBytes = 0;
    }
    this.stage = 'header';
    this.incoming = this.nextRequest();
    this.running++;
    request.start();
    return true;
  }

  private nextRequest(): Request {
    return this.spare.pop() ?? new Request(this.target, this.queueReply);
  }

  private readonly queueReply = (request: Request, failure?: unknown): void => {
    this.running--;
    if (failure !== undefined) this.events.requestFailed(request, failure);
    // A tick comes after all the requests that this event finishes, so their replies share one system call.
    if (this.finished.push(request) === 1) process.nextTick(this.sendReplies);
  };

  private readonly sendReplies = (): void => {
    const { finished, replyParts } = this;
    for (const request of finished) {
      replyParts.push(request.reply);
      if (request.command === Command.READ && request.payloadBytes > 0) replyParts.push(request.buffer);
    }
    if (replyParts.length > finished.length) busyPoller?.expectEvent();
    if (this.wire.writeNow(replyParts)) this.afterWrite(finished);
    else this.writeLater(replyParts.splice(0), finished.splice(0));
  };

  /** Node calls back for every write, also for one that failed or that a closing socket cancelled. */
  private writeLater(parts: Uint8Array[], batch: Request[]): void {
    const { socket } = this.wire;
    this.writesInFlight++;
    socket.cork();
    for (let index = 0; index < parts.length - 1; index++) socket.write(parts[index]);
    socket.write(parts[parts.length - 1], () => {
      this.writesInFlight--;
      this.afterWrite(batch);
    });
    socket.uncork();
    if (this.stage === 'stopped') this.closeIfDone();
  }

  /** Empties `batch`. */
  private afterWrite(batch: Request[]): void {
    this.didRead = true;
    for (let request = batch.pop(); request; request = batch.pop()) this.release(request);
    if (this.stage === 'budget') this.retry();
    else if (this.stage === 'stopped') this.closeIfDone();
  }

  private release(request: Request): void {
    if (request.buffer.length > 0) ioBuffers.give(request.buffer);
    this.budget.give(this, request.chargeBytes);
    this.spare.push(request);
  }

  private closeIfDone(): void {
    if (this.over || this.running > 0 || this.finished.length > 0) return;
    const { socket } = this.wire;
    if (this.dropReason !== undefined) socket.destroy();
    if (this.writesInFlight > 0) return;
    this.over = true;
    const closed = (): void => this.events.closed(this.dropReason);
    if (socket.destroyed) closed();
    else socket.once('close', closed).destroySoon();
  }
}
