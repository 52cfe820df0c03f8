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

/** The frame, if its header is that of a pack of this size. No decoder is then asked for more memory than that. */
function frameOf(packed: Uint8Array, plainBytes: number): Uint8Array | undefined {
  const view = new DataView(packed.buffer, packed.byteOffset, packed.length);
  const frameBytes = view.getUint32(0, true);
  const isOurs =
    frameBytes > FRAME_HEADER_BYTES &&
    frameBytes <= packed.length - LENGTH_BYTES &&
    view.getUint32(LENGTH_BYTES, true) === FRAME_MAGIC &&
    view.getUint8(LENGTH_BYTES + 4) === FRAME_DESCRIPTOR &&
    view.getUint16(LENGTH_BYTES + 5, true) + FRAME_SIZE_BIAS === plainBytes;
  return isOurs ? new Uint8Array(packed.buffer, packed.byteOffset + LENGTH_BYTES, frameBytes) : undefined;
}

/** Without the system's zstd it compresses nothing, and decompresses in JavaScript. */
export class ZstdCodec implements Codec {
  private readonly lastSeen = new Uint32Array(256);
  private glances = 0;

  constructor(
    private readonly zstd: NativeZstd | undefined,
    private readonly processor = new ProcessorWatch(),
  ) {}

  /** Why it cannot compress. */
  get problem(): string | undefined {
    return this.zstd ? undefined : (nativeProblem ?? 'the system has no libzstd.so.1');
  }

  judge(block: Uint8Array): 'zeroes' | 'noise' | 'compressible' {
    const { lastSeen } = this;
    this.glances = (this.glances + 1) >>> 0;
    // The odd stride keeps the sample from meeting the same field of every row.
    const stride = block.length / SAMPLED_BYTES - 1;
    let values = 0;
    for (let at = block.length - 1, left = SAMPLED_BYTES; left > 0; at -= stride, left--) {
      if (lastSeen[block[at]] !== this.glances) values++;
      lastSeen[block[at]] = this.glances;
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

  async decompress(packed: Uint8Array, into: Uint8Array): Promise<boolean> {
    const frame = frameOf(packed, into.length);
    if (!frame) return false;
    if (this.zstd) return (await this.zstd.run(DECOMPRESS, frame, into)) === into.length;
    try {
      const plain = decompress(frame.slice());
      if (plain.length === into.length) into.set(plain);
      return plain.length === into.length;
    } catch {
      return false;
    }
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
