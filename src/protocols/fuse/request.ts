import { IoRequest, NO_BYTES } from '../../base/io/io-request.js';
import { In, LITTLE_ENDIAN, Opcode, Out, readUint64 } from './protocol.js';

/** One row of the request table, and the request that is in it now. */
export class FuseRequest extends IoRequest {
  readonly fields: DataView;
  opcode = 0;
  lengthBytes = 0;
  private readonly reply = new Uint8Array(Out.BODY);
  private readonly replyFields = new DataView(this.reply.buffer);
  private readonly written = new Uint32Array(2);
  private readonly writtenBytes = new Uint8Array(this.written.buffer);
  private data = NO_BYTES;

  constructor(readonly row: Uint8Array) {
    super();
    this.fields = new DataView(row.buffer, row.byteOffset, row.length);
  }

  /** The offset and length mean something only for a read, a write or a FALLOCATE. */
  parse(): void {
    const { fields } = this;
    this.opcode = fields.getUint32(In.OPCODE, LITTLE_ENDIAN);
    const hasRange = this.opcode === Opcode.READ || this.opcode === Opcode.WRITE || this.opcode === Opcode.FALLOCATE;
    this.offsetBytes = hasRange ? readUint64(fields, In.OFFSET) : 0;
    if (this.opcode === Opcode.FALLOCATE) this.lengthBytes = readUint64(fields, In.SIZE);
    else this.lengthBytes = hasRange ? fields.getUint32(In.SIZE, LITTLE_ENDIAN) : 0;
  }

  get expectsReply(): boolean {
    return this.opcode !== Opcode.FORGET && this.opcode !== Opcode.BATCH_FORGET && this.opcode !== Opcode.INTERRUPT;
  }

  /** What a write carries. The view is kept, since most writes are as long as the one before. */
  get writeData(): Uint8Array {
    if (this.data.length !== this.lengthBytes) {
      this.data = this.row.subarray(In.WRITE_DATA, In.WRITE_DATA + this.lengthBytes);
    }
    return this.data;
  }

  /** The body of the reply to a read, write or flush that succeeded. */
  get result(): Uint8Array {
    if (this.opcode !== Opcode.WRITE) return this.buffer;
    this.written[0] = this.lengthBytes;
    return this.writtenBytes;
  }

  replyHeader(errno: number, bodyBytes: number): Uint8Array {
    const { fields, replyFields } = this;
    replyFields.setUint32(Out.LENGTH, Out.BODY + bodyBytes, LITTLE_ENDIAN);
    replyFields.setInt32(Out.ERROR, -errno, LITTLE_ENDIAN);
    replyFields.setInt32(Out.UNIQUE, fields.getInt32(In.UNIQUE));
    replyFields.setInt32(Out.UNIQUE + 4, fields.getInt32(In.UNIQUE + 4));
    return this.reply;
  }

  /** The kernel's number for the request, which it never uses again. It is 0 in a row that has never been used. */
  get unique(): bigint {
    return this.fields.getBigUint64(In.UNIQUE, LITTLE_ENDIAN);
  }
}
