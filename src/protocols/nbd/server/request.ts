import { codeOf } from '../../../base/errors.js';
import { IoRequest, NO_BYTES } from '../../../base/io/io-request.js';
import { SECTOR_BYTES } from '../../../base/units.js';
import {
  Command,
  CommandFlag,
  Errno,
  LARGEST_PAYLOAD_BYTES,
  REPLY_BYTES,
  REPLY_MAGIC,
  readUint64,
} from '../protocol.js';
import { chargeFor } from './budget.js';
import type { NbdExport } from './types.js';

const NO_SPACE_CODES = ['ENOSPC', 'EDQUOT', 'EFBIG'];

/** One command, from its header to its reply. A connection reuses these, so a request allocates nothing. */
export class Request extends IoRequest {
  readonly reply = Buffer.alloc(REPLY_BYTES);
  command = 0;
  lengthBytes = 0;
  /** What the reply will say. */
  errno = 0;
  private flags = 0;
  private flushDue = false;

  constructor(
    private readonly target: NbdExport,
    private readonly onDone: (request: Request, failure?: unknown) => void,
  ) {
    super();
    this.reply.writeUInt32BE(REPLY_MAGIC);
  }

  parse(header: Buffer): void {
    this.flags = header.readUInt16BE(4);
    this.command = header.readUInt16BE(6);
    for (let at = 8; at < REPLY_BYTES; at++) this.reply[at] = header[at];
    this.offsetBytes = readUint64(header, 16);
    this.lengthBytes = header.readUInt32BE(24);
    this.buffer = NO_BYTES;
    this.errno = this.check();
  }

  /** The size of the buffer that it needs. A refused request needs none. */
  get payloadBytes(): number {
    return this.errno === 0 && this.command <= Command.WRITE ? this.lengthBytes : 0;
  }

  get chargeBytes(): number {
    return chargeFor(this.buffer.length);
  }

  /** Calls `onDone` once, when `reply` is ready to send. */
  start(): void {
    if (this.errno !== 0 || (this.lengthBytes === 0 && this.command !== Command.FLUSH)) {
      this.finish();
      return;
    }
    this.flushDue = (this.flags & CommandFlag.FUA) !== 0 && this.changesData;
    const { device } = this.target;
    if (this.command === Command.TRIM || this.command === Command.WRITE_ZEROES) {
      void this.clearRange();
      return;
    }
    this.operation = this.command === Command.READ ? 'read' : this.command === Command.WRITE ? 'write' : 'flush';
    this.submit(device, Request.afterDevice);
  }

  private get changesData(): boolean {
    return this.command === Command.WRITE || this.command === Command.TRIM || this.command === Command.WRITE_ZEROES;
  }

  /** Returns the error that the protocol specifies for the request, or 0 if it is sound. */
  private check(): number {
    const { command, offsetBytes, lengthBytes } = this;
    const allowedFlags = command === Command.WRITE_ZEROES ? CommandFlag.FUA | CommandFlag.NO_HOLE : CommandFlag.FUA;
    if (this.flags & ~allowedFlags) return Errno.EINVAL;
    if (command === Command.FLUSH) return 0;
    if (command !== Command.READ && !this.changesData) return Errno.EINVAL;
    if (command !== Command.READ && this.target.readOnly) return Errno.EPERM;
    if (command <= Command.WRITE && lengthBytes > LARGEST_PAYLOAD_BYTES) return Errno.EINVAL;
    if (offsetBytes + lengthBytes > this.target.device.sizeBytes) {
      return command === Command.READ || command === Command.TRIM ? Errno.EINVAL : Errno.ENOSPC;
    }
    return offsetBytes % SECTOR_BYTES === 0 && lengthBytes % SECTOR_BYTES === 0 ? 0 : Errno.EINVAL;
  }

  private async clearRange(): Promise<void> {
    const { device } = this.target;
    let failure: unknown;
    try {
      await device[this.command === Command.TRIM ? 'trim' : 'writeZeroes'](this.offsetBytes, this.lengthBytes);
    } catch (error) {
      failure = error;
    }
    Request.afterDevice(this, failure);
  }

  private static afterDevice(request: Request, error: unknown): void {
    if (error !== undefined) {
      request.errno = NO_SPACE_CODES.includes(codeOf(error) ?? '') ? Errno.ENOSPC : Errno.EIO;
      request.finish(error);
    } else if (request.flushDue) {
      request.flushDue = false;
      request.operation = 'flush';
      request.submit(request.target.device, Request.afterDevice);
    } else request.finish();
  }

  private finish(failure?: unknown): void {
    this.reply.writeUInt32BE(this.errno, 4);
    this.onDone(this, failure);
  }
}
