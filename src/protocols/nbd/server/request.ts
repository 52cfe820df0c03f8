import { codeOf } from '../../../base/errors.js';
import type { BlockDevice } from '../../../base/io/block-device.js';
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
const NO_PAYLOAD = new Uint8Array(0);

/** One command, from its header to its reply. A connection reuses these, so a request allocates next to nothing. */
export class Request {
  readonly reply = Buffer.alloc(REPLY_BYTES);
  command = 0;
  offsetBytes = 0;
  lengthBytes = 0;
  /** What the reply will say. */
  errno = 0;
  payload: Uint8Array = NO_PAYLOAD;
  private flags = 0;
  private flushDue = false;

  constructor(
    private readonly target: NbdExport,
    private readonly onDone: (request: Request, failure?: unknown) => void,
  ) {
    this.reply.writeUInt32BE(REPLY_MAGIC);
  }

  parse(header: Buffer): void {
    this.flags = header.readUInt16BE(4);
    this.command = header.readUInt16BE(6);
    for (let at = 8; at < REPLY_BYTES; at++) this.reply[at] = header[at];
    this.offsetBytes = readUint64(header, 16);
    this.lengthBytes = header.readUInt32BE(24);
    this.payload = NO_PAYLOAD;
    this.errno = this.check();
  }

  /** The size of the buffer that it needs. A refused request needs none. */
  get payloadBytes(): number {
    return this.errno === 0 && this.command <= Command.WRITE ? this.lengthBytes : 0;
  }

  get chargeBytes(): number {
    return chargeFor(this.payload.length);
  }

  /** Calls `onDone` once, when `reply` is ready to send. */
  start(): void {
    if (this.errno !== 0 || (this.lengthBytes === 0 && this.command !== Command.FLUSH)) {
      this.finish();
      return;
    }
    this.flushDue = (this.flags & CommandFlag.FUA) !== 0 && this.changesData;
    this.submit(this.command);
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

  private submit(command: number): void {
    try {
      this.call(this.target.device, command).then(this.succeed, this.fail);
    } catch (error) {
      this.fail(error);
    }
  }

  private call(device: BlockDevice, command: number): Promise<void> {
    if (command === Command.READ) return device.read(this.offsetBytes, this.payload);
    if (command === Command.WRITE) return device.write(this.offsetBytes, this.payload);
    if (command === Command.FLUSH) return device.flush();
    if (command === Command.TRIM) return device.trim(this.offsetBytes, this.lengthBytes);
    return device.writeZeroes(this.offsetBytes, this.lengthBytes);
  }

  private readonly succeed = (): void => {
    if (this.flushDue) {
      this.flushDue = false;
      this.submit(Command.FLUSH);
    } else this.finish();
  };

  private readonly fail = (error: unknown): void => {
    this.errno = NO_SPACE_CODES.includes(codeOf(error) ?? '') ? Errno.ENOSPC : Errno.EIO;
    this.finish(error);
  };

  private finish(failure?: unknown): void {
    this.reply.writeUInt32BE(this.errno, 4);
    this.onDone(this, failure);
  }
}
