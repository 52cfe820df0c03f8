import { decompress } from 'fzstd';
import { native, nativeProblem } from '../system/native.js';
import { ProcessorWatch } from '../system/processor-watch.js';
import { KIB, MIB } from '../units.js';
import type { Codec, Urgency } from './codec.js';
import { COMPRESS, COMPRESS_IN_BACKGROUND, DECOMPRESS, NativeZstd } from './native-zstd.js';

/* A pack is the length of a zstd frame (u32, little-endian), and that frame. */
const LENGTH_BYTES = 4;
const FRAME_MAGIC = 0xfd2fb528;
/** One segment with a 16-bit size, no dictionary and no checksum: what zstd writes for 256 to 65,791 bytes. */
const FRAME_DESCRIPTOR = 0x60;
const FRAME_SIZE_BIAS = 256;
const FRAME_HEADER_BYTES = 7;

/** Among this many random bytes about 162 values occur, and in a database page that compresses far fewer. */
const SAMPLED_BYTES = 256;
const NOISE_VALUES = 140;
const ZEROES = new Uint8Array(64 * KIB);

/** About 10 ms of work for a thread. */
const CLIENT_BACKLOG_BYTES = 2 * MIB;
const BACKGROUND_BACKLOG_BYTES = 8 * MIB;

function readUint16(bytes: Uint8Array, at: number): number {
  return bytes[at] | (bytes[at + 1] << 8);
}

function readUint32(bytes: Uint8Array, at: number): number {
  return readUint16(bytes, at) + readUint16(bytes, at + 2) * 2 ** 16;
}

/** The frame, if its header is that of a pack of this size. No decoder is then asked for more memory than that. */
function frameOf(packed: Uint8Array, plainBytes: number): Uint8Array | undefined {
  const frameBytes = readUint32(packed, 0);
  const isOurs =
    frameBytes > FRAME_HEADER_BYTES &&
    frameBytes <= packed.length - LENGTH_BYTES &&
    readUint32(packed, LENGTH_BYTES) === FRAME_MAGIC &&
    packed[LENGTH_BYTES + 4] === FRAME_DESCRIPTOR &&
    readUint16(packed, LENGTH_BYTES + 5) + FRAME_SIZE_BIAS === plainBytes;
  return isOurs ? packed.subarray(LENGTH_BYTES, LENGTH_BYTES + frameBytes) : undefined;
}

/** Returns how many bytes came out, or -1 if the frame is damaged. The caller counts that as a failed read. */
function decompressInJavaScript(frame: Uint8Array, into: Uint8Array): number {
  try {
    const plain = decompress(new Uint8Array(frame));
    if (plain.length === into.length) into.set(plain);
    return plain.length;
  } catch {
    return -1;
  }
}

/** Without the system's zstd it compresses nothing, and decompresses in JavaScript. */
export class ZstdCodec implements Codec {
  private readonly isSeen = new Uint8Array(256);

  constructor(
    private readonly zstd: NativeZstd | undefined,
    private readonly processor = new ProcessorWatch(),
  ) {}

  /** Why it cannot compress. */
  get problem(): string | undefined {
    return this.zstd ? undefined : (nativeProblem ?? 'the system has no libzstd.so.1');
  }

  judge(block: Uint8Array): 'zeroes' | 'noise' | 'compressible' {
    const isSeen = this.isSeen.fill(0);
    // The odd stride keeps the sample from meeting the same field of every row.
    const stride = block.length / SAMPLED_BYTES - 1;
    let values = 0;
    for (let at = block.length - 1, left = SAMPLED_BYTES; left > 0; at -= stride, left--) {
      // A branch here would be mispredicted half the time, and cost more than the rest of a write.
      const value = block[at];
      values += 1 - isSeen[value];
      isSeen[value] = 1;
    }
    if (values >= NOISE_VALUES) return 'noise';
    return values <= 1 && Buffer.compare(block, ZEROES.subarray(0, block.length)) === 0 ? 'zeroes' : 'compressible';
  }

  isWilling(urgency: Urgency): boolean {
    const { zstd } = this;
    if (!zstd) return false;
    if (urgency === 'background') return zstd.backlogBytes[COMPRESS_IN_BACKGROUND] < BACKGROUND_BACKLOG_BYTES;
    if (zstd.backlogBytes[COMPRESS] >= CLIENT_BACKLOG_BYTES * zstd.threads) return false;
    return urgency === 'saves-seeks' || !this.processor.isShort(performance.now());
  }

  async compress(plain: Uint8Array, into: Uint8Array, urgency: Urgency): Promise<number> {
    const kind = urgency === 'background' ? COMPRESS_IN_BACKGROUND : COMPRESS;
    const frameBytes = (await this.zstd?.run(kind, plain, into.subarray(LENGTH_BYTES))) ?? -1;
    if (frameBytes < 0) return 0;
    new DataView(into.buffer, into.byteOffset).setUint32(0, frameBytes, true);
    // Whatever a later zstd may write, nothing is stored that could not be read back.
    return frameOf(into, plain.length) ? LENGTH_BYTES + frameBytes : 0;
  }

  decompress(packed: Uint8Array, into: Uint8Array): Promise<boolean> {
    return new Promise((resolve) => this.startDecompress(packed, into, (bytes) => resolve(bytes === into.length)));
  }

  startDecompress(packed: Uint8Array, into: Uint8Array, done: (plainBytes: number) => void): void {
    const frame = frameOf(packed, into.length);
    if (frame && this.zstd) this.zstd.start(DECOMPRESS, frame, into, done);
    else done(frame ? decompressInJavaScript(frame, into) : -1);
  }
}

let shared: ZstdCodec | undefined;

/** This thread's codec. */
export function zstdCodec(): ZstdCodec {
  if (!shared) {
    const zstd = native && new NativeZstd(native);
    shared = new ZstdCodec(zstd?.isAvailable ? zstd : undefined);
  }
  return shared;
}
