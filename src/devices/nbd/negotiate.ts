import { once } from 'node:events';
import { connect } from 'node:net';
import { setStallTolerantTimeout } from '../../base/async/timeout.js';
import { IoError } from '../../base/errors.js';
import { formatDuration, KIB } from '../../base/units.js';
import {
  counted,
  FIRST_ERROR_REPLY,
  GREETING_BYTES,
  GREETING_MAGIC,
  HandshakeFlag,
  Info,
  LARGEST_PAYLOAD_BYTES,
  OPTION_MAGIC,
  OPTION_REPLY_BYTES,
  OPTION_REPLY_MAGIC,
  Option,
  OptionReply,
  PADDING_BYTES,
  ProtocolError,
  readUint64,
  uint,
} from '../../protocols/nbd/protocol.js';
import { Wire } from '../../protocols/nbd/wire.js';
import type { NbdAddress } from './uri.js';

const LARGEST_REPLY_BYTES = 64 * KIB;
const REFUSALS: Record<number, string> = {
  [OptionReply.TLS_REQUIRED]: 'the server requires TLS',
  [OptionReply.UNKNOWN_EXPORT]: 'the server has no such export',
};

export interface ExportInfo {
  readonly sizeBytes: number;
  /** Of `ExportFlag`. */
  readonly flags: number;
  readonly smallestBlockBytes: number;
  /** Smaller or unaligned requests cost the server more. */
  readonly preferredBlockBytes: number;
  readonly largestPayloadBytes: number;
  readonly description?: string;
}

const USUAL_BLOCK_LIMITS = {
  smallestBlockBytes: 1,
  preferredBlockBytes: 4 * KIB,
  largestPayloadBytes: LARGEST_PAYLOAD_BYTES,
};

function parseSizeAndFlags(data: Buffer): Pick<ExportInfo, 'sizeBytes' | 'flags'> {
  const sizeBytes = readUint64(data, 0);
  if (!Number.isSafeInteger(sizeBytes)) throw new ProtocolError('the export is larger than 8 PiB');
  return { sizeBytes, flags: data.readUInt16BE(8) };
}

function parseBlockLimits(data: Buffer): typeof USUAL_BLOCK_LIMITS {
  const smallest = data.readUInt32BE(0);
  const largest = data.readUInt32BE(8);
  if (smallest > 64 * KIB || !Number.isInteger(Math.log2(smallest)) || largest < Math.max(smallest, 512)) {
    throw new ProtocolError('the server gave impossible block sizes');
  }
  const preferred = data.readUInt32BE(4);
  const isSound = Number.isInteger(Math.log2(preferred)) && preferred <= Math.min(largest, LARGEST_PAYLOAD_BYTES);
  const preferredBlockBytes = isSound ? preferred : USUAL_BLOCK_LIMITS.preferredBlockBytes;
  return {
    smallestBlockBytes: smallest,
    preferredBlockBytes,
    largestPayloadBytes: Math.min(largest, LARGEST_PAYLOAD_BYTES),
  };
}

/** Returns undefined if the server is too old to know GO. */
async function go(wire: Wire, name: Buffer): Promise<ExportInfo | undefined> {
  const wanted = [Info.BLOCK_SIZE, Info.DESCRIPTION].map((info) => uint(16, info));
  await wire.write(OPTION_MAGIC, uint(32, Option.GO), counted(counted(name), uint(16, wanted.length), ...wanted));
  let description: string | undefined;
  let sizeAndFlags: ReturnType<typeof parseSizeAndFlags> | undefined;
  let blockLimits = USUAL_BLOCK_LIMITS;
  for (;;) {
    const header = await wire.read(OPTION_REPLY_BYTES);
    if (!header.subarray(0, 8).equals(OPTION_REPLY_MAGIC) || header.readUInt32BE(16) > LARGEST_REPLY_BYTES) {
      throw new ProtocolError('the server sent a malformed reply');
    }
    const type = header.readUInt32BE(12);
    const data = await wire.read(header.readUInt32BE(16));
    if (type === OptionReply.UNSUPPORTED) return undefined;
    if (type >= FIRST_ERROR_REPLY) {
      throw new ProtocolError(`${REFUSALS[type] ?? 'the server refused'}${data.length > 0 ? ` (${data})` : ''}`);
    }
    if (type === OptionReply.ACK && sizeAndFlags) return { ...sizeAndFlags, ...blockLimits, description };
    if (type !== OptionReply.INFO || data.length < 2) throw new ProtocolError('the server did not describe the export');
    const info = data.readUInt16BE();
    if (info === Info.EXPORT && data.length === 12) sizeAndFlags = parseSizeAndFlags(data.subarray(2));
    if (info === Info.DESCRIPTION) description = data.toString('utf8', 2);
    if (info === Info.BLOCK_SIZE && data.length === 14) blockLimits = parseBlockLimits(data.subarray(2));
  }
}

async function chooseExport(wire: Wire, name: Buffer): Promise<ExportInfo> {
  const greeting = await wire.read(GREETING_BYTES);
  if (!greeting.subarray(0, 16).equals(Buffer.concat([GREETING_MAGIC, OPTION_MAGIC]))) {
    throw new ProtocolError('the server does not speak newstyle NBD');
  }
  const flags = greeting.readUInt16BE(16) & (HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES);
  await wire.write(uint(32, flags));
  const info = flags & HandshakeFlag.FIXED_NEWSTYLE ? await go(wire, name) : undefined;
  if (info) return info;
  await wire.write(OPTION_MAGIC, uint(32, Option.EXPORT_NAME), counted(name));
  const answer = await wire.read(10 + (flags & HandshakeFlag.NO_ZEROES ? 0 : PADDING_BYTES));
  return { ...parseSizeAndFlags(answer), ...USUAL_BLOCK_LIMITS };
}

/** Connects to an export as a client. The wire that comes back is ready for requests. */
export async function negotiate(address: NbdAddress, timeoutMs: number): Promise<{ wire: Wire; info: ExportInfo }> {
  let socket = connect({ ...address.endpoint, noDelay: true, keepAlive: true }).pause();
  const giveUp = (): unknown => socket.destroy(new IoError('ETIMEDOUT', `no answer in ${formatDuration(timeoutMs)}`));
  const cancelTimeout = setStallTolerantTimeout(timeoutMs, giveUp);
  try {
    await once(socket, 'connect');
    const wire = Wire.withFixedBuffer(socket);
    socket = wire.socket;
    return { wire, info: await chooseExport(wire, Buffer.from(address.exportName)) };
  } catch (error) {
    socket.destroy();
    throw error;
  } finally {
    cancelTimeout();
  }
}
