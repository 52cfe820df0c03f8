import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { codeOf, messageOf, UserError } from '../base/errors.js';
import { KIB } from '../base/units.js';
import { withoutZstd, ZSTD_MAGIC } from './zstd.js';

const STANDARD_INPUT = '-';

/** How much of a trace's start decides its format. */
const HEAD_BYTES = 64 * KIB;
const CHUNK_BYTES = 64 * KIB;
const GZIP_MAGIC = '1f8b';

/** By their first bytes: files that hold a trace in a wrapping that another tool must take off. */
const WRAPPINGS = [
  { magic: /^04224d18/, what: 'compressed with LZ4', command: 'lz4cat' },
  { magic: /^fd377a585a00/, what: 'compressed with xz', command: 'xzcat' },
  { magic: /^425a683.314159/, what: 'compressed with bzip2', command: 'bzcat' },
  { magic: /^504b0304/, what: 'a zip archive or a spreadsheet', command: 'unzip -p' },
  { magic: /^(0774616.|65617407)/, what: "blktrace's binary output", command: 'blkparse -i' },
  { magic: /^.{514}7573746172(00|20)/, what: 'a tar archive', command: 'tar -xOf' },
];

export interface ByteSource {
  /** The name for messages. */
  readonly name: string;
  readonly head: Buffer;
  /** Every byte, the head's included. */
  readonly chunks: AsyncIterable<Buffer>;
  close(): void;
}

function explained(error: unknown, name: string): UserError {
  if (error instanceof UserError) return error;
  if (codeOf(error)?.startsWith('Z_')) {
    return new UserError(
      `${name} is a damaged or cut-off gzip file (${messageOf(error)}).`,
      'Copy it again, or use what is left of it: zcat FILE | thermocline simulate - …',
    );
  }
  const reasons: Record<string, string> = { ENOENT: 'no such file', EISDIR: 'it is a folder', EACCES: 'no permission' };
  const reason = reasons[codeOf(error) ?? ''] ?? messageOf(error);
  return new UserError(`Cannot read ${name}: ${reason}.`, 'Give the path of a trace, or - for standard input.');
}

async function peek(stream: AsyncIterable<Buffer>, name: string): Promise<Pick<ByteSource, 'head' | 'chunks'>> {
  const iterator: AsyncIterator<Buffer> = stream[Symbol.asyncIterator]();
  const next = async (): Promise<Buffer | undefined> => {
    try {
      return (await iterator.next()).value;
    } catch (error) {
      throw explained(error, name);
    }
  };
  const parts: Buffer[] = [];
  for (let lengthBytes = 0; lengthBytes < HEAD_BYTES; ) {
    const chunk = await next();
    if (!chunk) break;
    parts.push(chunk);
    lengthBytes += chunk.length;
  }
  const head = Buffer.concat(parts);
  async function* chunks(): AsyncGenerator<Buffer> {
    for (let chunk: Buffer | undefined = head; chunk; chunk = await next()) yield chunk;
  }
  return { head, chunks: chunks() };
}

/** The bytes of a file or of standard input, with any gzip or zstd taken off. */
export async function openSource(path: string): Promise<ByteSource> {
  const name = path === STANDARD_INPUT ? 'standard input' : path;
  const input = path === STANDARD_INPUT ? process.stdin : createReadStream(path, { highWaterMark: CHUNK_BYTES });
  const close = (): void => void input.destroy();
  try {
    let bytes = await peek(input, name);
    if (bytes.head.toString('hex', 0, 2) === GZIP_MAGIC) {
      const gunzip = createGunzip({ chunkSize: CHUNK_BYTES });
      // A failure reaches whoever reads from `gunzip`.
      pipeline(Readable.from(bytes.chunks, { highWaterMark: 1 }), gunzip, () => {});
      bytes = await peek(gunzip, name);
    } else if (ZSTD_MAGIC.test(bytes.head.toString('hex', 0, 4))) {
      bytes = await peek(withoutZstd(bytes.chunks, name), name);
    }
    const start = bytes.head.toString('hex', 0, 512);
    const wrapping = WRAPPINGS.find(({ magic }) => magic.test(start));
    if (wrapping) {
      const remedy = `Pipe it in, with - as the trace: ${wrapping.command} FILE | thermocline simulate - …`;
      throw new UserError(`${name} is ${wrapping.what}.`, remedy);
    }
    return { name, ...bytes, close };
  } catch (error) {
    close();
    throw error;
  }
}
