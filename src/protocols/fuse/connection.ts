import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { codeOf, IoError } from '../../base/errors.js';
import { busyPoller } from '../../base/io/busy-poller.js';
import { NO_BYTES } from '../../base/io/io-request.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import type { Native, WatcherHandle } from '../../base/system/native.js';
import { SECTOR_BYTES } from '../../base/units.js';
import type { NbdExport } from '../nbd/server/types.js';
import { answerMetadata } from './filesystem.js';
import { Fallocate, INTERRUPT_BIT, In, LITTLE_ENDIAN, Opcode, Out, SCRATCH_OFFSET_BYTES } from './protocol.js';
import { FuseRequest } from './request.js';
import { onlyDiscardsPunch, rowOf, TABLE_ROWS } from './request-table.js';

const { EAGAIN, EINTR, EINVAL, EIO, ENODEV, ENOENT, ENOSPC, EOPNOTSUPP, EROFS } = constants.errno;
const NO_SPACE_CODES = ['ENOSPC', 'EDQUOT', 'EFBIG'];

/** After this many the event loop gets a turn, or a stream of hits in memory would starve everything else. */
const REQUESTS_PER_WAKE_UP = 32;

export interface ConnectionEvents {
  requestFailed(request: FuseRequest, failure: unknown): void;
  /** It takes no more requests, and none is running. `failure` is absent after a stop or an unmount. */
  closed(failure?: IoError): void;
}

/** Serves one export as the file of one FUSE connection. Requests run side by side, and reply as they finish. */
export class FuseConnection {
  private readonly watcher: WatcherHandle;
  private readonly free: FuseRequest[] = [];
  private running = 0;
  private state: 'serving' | 'stopping' | 'closed' = 'serving';
  private isWatching = false;
  private failure?: IoError;

  /** Owns `fd`, a descriptor of /dev/fuse, from now on. */
  constructor(
    private readonly native: Native,
    private readonly fd: number,
    private readonly table: ArrayBuffer,
    readonly target: NbdExport,
    private readonly events: ConnectionEvents,
  ) {
    this.watcher = native.openWatcher(fd, this.receive);
  }

  /**
   * Runs again what an earlier daemon took and did not answer, and then takes new requests. Returns how many it ran
   * again. Only the kernel can say which those are, since a daemon may die just before or just after its reply. A write
   * that the kernel still waits for was never acknowledged, so no newer write can depend on it.
   */
  start(): number {
    const unanswered: FuseRequest[] = [];
    for (let index = TABLE_ROWS - 1; index >= 0; index--) {
      const request = new FuseRequest(rowOf(this.table, index));
      request.parse();
      (this.isAwaited(request) ? unanswered : this.free).push(request);
    }
    for (const request of unanswered.sort((a, b) => (a.unique < b.unique ? -1 : 1))) this.run(request);
    this.watch(this.free.length > 0);
    return unanswered.length;
  }

  /** Takes no more requests, and closes once those that have started have replied. The rest wait in the kernel. */
  stop(): void {
    if (this.state !== 'serving') return;
    this.watch(false);
    this.state = 'stopping';
    if (this.running === 0) this.close();
  }

  /** Leaves the requests that are still running to the next daemon. */
  close(): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.native.closeWatcher(this.watcher);
    closeSync(this.fd);
    this.events.closed(this.failure);
  }

  /** An empty reply to a request's INTERRUPT changes nothing, and fails with ENOENT unless the request is waiting. */
  private isAwaited(request: FuseRequest): boolean {
    if (request.unique === 0n || !request.expectsReply) return false;
    const question = request.replyHeader(0, 0);
    new DataView(question.buffer).setBigUint64(Out.UNIQUE, request.unique | INTERRUPT_BIT, LITTLE_ENDIAN);
    return this.native.fuseWrite(this.fd, question, NO_BYTES) > 0;
  }

  private watch(wanted: boolean): void {
    if (this.state !== 'serving' || wanted === this.isWatching) return;
    this.isWatching = wanted;
    this.native.enableWatcher(this.watcher, wanted);
  }

  private readonly receive = (): void => {
    const { free } = this;
    for (let count = 0; count < REQUESTS_PER_WAKE_UP && free.length > 0 && this.state === 'serving'; count++) {
      const result = this.native.fuseRead(this.fd, free[free.length - 1].row);
      if (result === -EAGAIN || result === -EINTR) return;
      if (result < 0) this.end(result, 'read a request');
      else this.run(free.pop() as FuseRequest);
    }
    if (free.length === 0) this.watch(false);
  };

  private end(result: number, action: string): void {
    const code = getSystemErrorName(result);
    if (result !== -ENODEV) this.failure ??= new IoError(code, `cannot ${action}: ${code}`);
    this.stop();
  }

  private run(request: FuseRequest): void {
    this.running++;
    request.parse();
    const { opcode } = request;
    if (opcode === Opcode.READ || opcode === Opcode.WRITE) this.transfer(request);
    else if (opcode === Opcode.FSYNC) {
      request.operation = 'flush';
      request.submit(this.target.device, this.afterDevice);
    } else if (opcode === Opcode.FALLOCATE) void this.clearRange(request);
    else if (request.expectsReply) {
      const answer = answerMetadata(request.fields);
      if (typeof answer === 'number') this.reply(request, answer, NO_BYTES);
      else this.reply(request, 0, answer);
    } else this.release(request);
  }

  /** Returns the errno for a range that cannot be served, or 0. */
  private check({ opcode, offsetBytes, lengthBytes }: FuseRequest): number {
    if (opcode !== Opcode.READ && this.target.readOnly) return EROFS;
    if (lengthBytes === 0 || offsetBytes % SECTOR_BYTES !== 0 || lengthBytes % SECTOR_BYTES !== 0) return EINVAL;
    if (offsetBytes + lengthBytes <= this.target.device.sizeBytes) return 0;
    return opcode === Opcode.READ ? EIO : ENOSPC;
  }

  private transfer(request: FuseRequest): void {
    const isRead = request.opcode === Opcode.READ;
    if (isRead && request.offsetBytes >= SCRATCH_OFFSET_BYTES) request.offsetBytes -= SCRATCH_OFFSET_BYTES;
    const errno = this.check(request);
    if (errno === 0) {
      request.buffer = ioBuffers.take(request.lengthBytes);
      request.operation = isRead ? 'read' : 'write';
      // The device gets a copy, so that no disk can still be using a row when the next daemon fills it.
      if (!isRead) request.buffer.set(request.writeData);
      request.submit(this.target.device, this.afterDevice);
    } else if (request.offsetBytes >= SCRATCH_OFFSET_BYTES && request.writeData.every((byte) => byte === 0)) {
      this.reply(request, 0, request.result);
    } else this.reply(request, errno, NO_BYTES);
  }

  /**
   * The loop driver punches a hole both for a discard and to write zeroes, but a trimmed range need not read as zeroes.
   * Since Linux 6.10 `attach` can make it stop the second. Otherwise the range is trimmed and the request refused all
   * the same: the kernel ignores the refusal of a discard, and writes the zeroes itself if it wanted those.
   */
  private async clearRange(request: FuseRequest): Promise<void> {
    const { offsetBytes, lengthBytes } = request;
    const mode = request.fields.getUint32(In.FALLOCATE_MODE, LITTLE_ENDIAN) & ~Fallocate.KEEP_SIZE;
    const isKnown = mode === Fallocate.PUNCH_HOLE || mode === Fallocate.ZERO_RANGE;
    const errno = isKnown && offsetBytes < SCRATCH_OFFSET_BYTES ? this.check(request) : EOPNOTSUPP;
    if (errno !== 0) return this.reply(request, errno, NO_BYTES);
    try {
      await this.target.device[mode === Fallocate.PUNCH_HOLE ? 'trim' : 'writeZeroes'](offsetBytes, lengthBytes);
    } catch (error) {
      return this.afterDevice(request, error);
    }
    const mayWantZeroes = mode === Fallocate.PUNCH_HOLE && !onlyDiscardsPunch(this.table);
    this.reply(request, mayWantZeroes ? EOPNOTSUPP : 0, NO_BYTES);
  }

  private readonly afterDevice = (request: FuseRequest, error: unknown): void => {
    if (error === undefined) {
      // As on the socket, only reads are worth polling for. Behind a queue of writes it takes the client's processor.
      if (request.opcode === Opcode.READ) busyPoller?.expectEvent();
      this.reply(request, 0, request.result);
    } else {
      this.events.requestFailed(request, error);
      this.reply(request, NO_SPACE_CODES.includes(codeOf(error) ?? '') ? ENOSPC : EIO, NO_BYTES);
    }
  };

  private reply(request: FuseRequest, errno: number, body: Uint8Array): void {
    if (this.state !== 'closed') {
      const result = this.native.fuseWrite(this.fd, request.replyHeader(errno, body.length), body);
      // ENOENT means that the connection was aborted, which the next read reports.
      if (result < 0 && result !== -ENOENT) this.end(result, 'reply');
    }
    this.release(request);
  }

  private release(request: FuseRequest): void {
    if (request.buffer.length > 0) ioBuffers.give(request.buffer);
    request.buffer = NO_BYTES;
    this.free.push(request);
    if (--this.running === 0 && this.state === 'stopping') this.close();
    else this.watch(true);
  }
}
