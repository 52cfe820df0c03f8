import { Decompress } from 'fzstd';
import { messageOf, UserError } from '../base/errors.js';
import { formatSize, KIB, MIB } from '../base/units.js';

/** A frame, or one of the skippable frames with which pzstd starts. */
export const ZSTD_MAGIC = /^(28b52ffd|5.2a4d18)/;

/** Four bytes can stand for 128 KiB, so this bounds what one step gives. */
const STEP_BYTES = KIB;
/** fzstd keeps the window in memory, and misreads references that reach further back than this. */
const LARGEST_WINDOW_BYTES = 32 * MIB;
const PIPE = 'zstdcat --long=31 FILE | thermocline simulate - …';

/** fzstd has no public interface for this. */
function windowBytesOf(decoder: Decompress): number {
  return (decoder as unknown as { s?: { e?: number } }).s?.e ?? 0;
}

export async function* withoutZstd(chunks: AsyncIterable<Buffer>, name: string): AsyncGenerator<Buffer> {
  const blocks: Buffer[] = [];
  const decoder: Decompress = new Decompress((block) => {
    if (windowBytesOf(decoder) > LARGEST_WINDOW_BYTES) {
      throw new UserError(
        `${name} was compressed with a window over ${formatSize(LARGEST_WINDOW_BYTES)} (zstd --ultra or --long).`,
        `Pipe it in, with - as the trace: ${PIPE}`,
      );
    }
    if (block.length > 0) blocks.push(Buffer.from(block.buffer, block.byteOffset, block.length));
  });
  const decode = (bytes: Uint8Array, isLast: boolean): Buffer[] => {
    try {
      decoder.push(bytes, isLast);
      return blocks.splice(0);
    } catch (error) {
      if (error instanceof UserError) throw error;
      throw new UserError(
        `${name} is a damaged or cut-off zstd file (${messageOf(error)}).`,
        `Copy it again, or use what is left of it: ${PIPE}`,
      );
    }
  };
  for await (const chunk of chunks) {
    for (let start = 0; start < chunk.length; start += STEP_BYTES) {
      yield* decode(chunk.subarray(start, start + STEP_BYTES), false);
    }
  }
  yield* decode(new Uint8Array(0), true);
}
