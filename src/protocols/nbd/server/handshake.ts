import { KIB, SECTOR_BYTES } from '../../../base/units.js';
import {
  counted,
  ExportFlag,
  GREETING_MAGIC,
  HandshakeFlag,
  Info,
  LARGEST_PAYLOAD_BYTES,
  OPEN_ENDED,
  OPEN_ENDED_BYTES,
  OPTION_BYTES,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  Option,
  OptionReply,
  PADDING_BYTES,
  ProtocolError,
  uint,
} from '../protocol.js';
import type { Wire } from '../wire.js';
import type { StartTls } from './tls.js';
import type { NbdExport } from './types.js';

const PREFERRED_BLOCK_BYTES = 4 * KIB;
const SERVER_FLAGS = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;

function sizeAndFlags({ device, readOnly }: NbdExport, sizeBytes = device.sizeBytes): Buffer {
  const always = ExportFlag.HAS_FLAGS | ExportFlag.FLUSH | ExportFlag.FUA | ExportFlag.MULTI_CONN;
  const access = readOnly ? ExportFlag.READ_ONLY : ExportFlag.TRIM | ExportFlag.WRITE_ZEROES;
  return Buffer.concat([uint(64, sizeBytes), uint(16, always | access)]);
}

/** The server's side of the fixed newstyle negotiation. With `startTls`, nothing is revealed until TLS is up. */
export class Handshake {
  private option = 0;
  private secured = false;

  constructor(
    /** STARTTLS replaces it. */
    public wire: Wire,
    private readonly exports: readonly NbdExport[],
    private readonly optionLimitBytes: number,
    private readonly startTls?: StartTls,
  ) {}

  /** Returns the export that the client chose, or undefined if it said goodbye. */
  async run(): Promise<NbdExport | undefined> {
    await this.wire.write(GREETING_MAGIC, OPTION_MAGIC, uint(16, SERVER_FLAGS));
    const clientFlags = (await this.wire.read(4)).readUInt32BE();
    if (clientFlags & ~SERVER_FLAGS) throw new ProtocolError('unknown client flags: is this an NBD client?');
    for (;;) {
      const data = await this.readOption();
      if (this.option === Option.EXPORT_NAME) return this.chooseByName(data, clientFlags);
      if (this.option === Option.ABORT) return void (await this.reply(OptionReply.ACK));
      const chosen = await this.answer(data);
      if (chosen) return chosen;
    }
  }

  private get needsTls(): boolean {
    return this.startTls !== undefined && !this.secured;
  }

  private async readOption(): Promise<Buffer> {
    const header = await this.wire.read(OPTION_BYTES);
    if (!header.subarray(0, 8).equals(OPTION_MAGIC)) throw new ProtocolError('an option had the wrong magic number');
    this.option = header.readUInt32BE(8);
    const lengthBytes = header.readUInt32BE(12);
    if (lengthBytes <= this.optionLimitBytes) return this.wire.read(lengthBytes);
    const problem = `an option of ${lengthBytes} bytes is over the limit of ${this.optionLimitBytes}`;
    if (this.option !== Option.EXPORT_NAME) await this.refuse(OptionReply.TOO_BIG, problem);
    throw new ProtocolError(problem);
  }

  private async answer(data: Buffer): Promise<NbdExport | undefined> {
    if (this.option === Option.STARTTLS) await this.upgrade(data);
    else if (this.needsTls) await this.refuse(OptionReply.TLS_REQUIRED, 'use TLS, with a client certificate');
    else if (this.option === Option.INFO || this.option === Option.GO) return this.describe(data);
    else if (this.option === Option.LIST) await this.list(data);
    else await this.refuse(OptionReply.UNSUPPORTED, 'this option is not supported');
    return undefined;
  }

  private async upgrade(data: Buffer): Promise<void> {
    if (!this.startTls) return this.refuse(OptionReply.POLICY, 'TLS is not configured here');
    if (this.secured) return this.refuse(OptionReply.INVALID, 'TLS is already up');
    if (data.length > 0) return this.refuse(OptionReply.INVALID, 'STARTTLS takes no data');
    // Plain text must never be taken for what came through TLS.
    if (this.wire.hasInput) throw new ProtocolError('plain text followed STARTTLS');
    // The client's first TLS message can arrive before this write reports back.
    this.wire.socket.pause();
    await this.reply(OptionReply.ACK);
    this.wire = await this.startTls(this.wire.socket);
    this.secured = true;
  }

  private async list(data: Buffer): Promise<void> {
    if (data.length > 0) return this.refuse(OptionReply.INVALID, 'LIST takes no data');
    for (const { name } of this.exports) await this.reply(OptionReply.SERVER, counted(Buffer.from(name)));
    await this.reply(OptionReply.ACK);
  }

  /** The data is a counted name, then a count of 16-bit requests. All that we know is sent whatever they are. */
  private async describe(data: Buffer): Promise<NbdExport | undefined> {
    const nameEnd = data.length < 6 ? Number.POSITIVE_INFINITY : 4 + data.readUInt32BE();
    if (nameEnd + 2 > data.length || nameEnd + 2 + 2 * data.readUInt16BE(nameEnd) !== data.length) {
      return void (await this.refuse(OptionReply.INVALID, 'the lengths in the option do not add up'));
    }
    const asked = data.toString('utf8', 4, nameEnd);
    const isOpenEnded = asked.endsWith(OPEN_ENDED);
    const found = this.find(isOpenEnded ? asked.slice(0, -OPEN_ENDED.length) : asked);
    if (!found) {
      const names = this.exports.slice(0, 8).map(({ name }) => name);
      if (this.exports.length > names.length) names.push('...');
      return void (await this.refuse(OptionReply.UNKNOWN_EXPORT, `no such export; choose from ${names.join(', ')}`));
    }
    const blockSizes = [found.sectorBytes ?? SECTOR_BYTES, PREFERRED_BLOCK_BYTES, LARGEST_PAYLOAD_BYTES].map((bytes) =>
      uint(32, bytes),
    );
    await this.reply(
      OptionReply.INFO,
      uint(16, Info.EXPORT),
      sizeAndFlags(found, isOpenEnded ? OPEN_ENDED_BYTES : undefined),
    );
    await this.reply(OptionReply.INFO, uint(16, Info.NAME), Buffer.from(found.name));
    if (found.description)
      await this.reply(OptionReply.INFO, uint(16, Info.DESCRIPTION), Buffer.from(found.description));
    await this.reply(OptionReply.INFO, uint(16, Info.BLOCK_SIZE), ...blockSizes);
    await this.reply(OptionReply.ACK);
    return this.option === Option.GO ? found : undefined;
  }

  /** This older option has no way to report an error. */
  private async chooseByName(name: Buffer, clientFlags: number): Promise<NbdExport> {
    if (this.needsTls) throw new ProtocolError('the client chose an export without TLS');
    const found = this.find(name.toString());
    if (!found) throw new ProtocolError('the client chose an export that does not exist');
    await this.wire.write(sizeAndFlags(found), Buffer.alloc(clientFlags & HandshakeFlag.NO_ZEROES ? 0 : PADDING_BYTES));
    return found;
  }

  /** Among several exports none is the default: a client that names none must not get just any disk. */
  private find(name: string): NbdExport | undefined {
    if (name === '' && this.exports.length === 1) return this.exports[0];
    return this.exports.find((candidate) => candidate.name === name);
  }

  private reply(type: number, ...data: Buffer[]): Promise<void> {
    return this.wire.write(OPTION_REPLY_MAGIC, uint(32, this.option), uint(32, type), counted(...data));
  }

  private refuse(type: number, reason: string): Promise<void> {
    return this.reply(type, Buffer.from(reason));
  }
}
